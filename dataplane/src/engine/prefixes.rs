//! The routing table's index: from an address to its route.

use std::net::Ipv4Addr;
use std::ops::Range;

use ipnet::Ipv4Net;

use super::table::huge_pages;

/// An index into the routes. Zero is always [`Route::Reject`](crate::Route::Reject).
pub type RouteId = u32;

/// Longest-prefix match in one to three reads: a trie with strides of 16, 8 and 8 bits.
///
/// A prefix is written into every entry that it covers, with its length, so that a later change
/// knows which entries are its own.
#[derive(Debug)]
pub struct PrefixTable {
    /// The root, then the pages.
    entries: Vec<Entry>,
    free_pages: Vec<u32>,
    /// The default route is not written into the entries, since a change would touch every page.
    default: RouteId,
    /// The entries that have changed, in order. With offload, the control thread copies them to a map.
    pub(crate) journal: Option<Vec<usize>>,
}

const ROOT_LEN: usize = 1 << 16;
pub(crate) const PAGE_LEN: usize = 1 << 8;
/// Address space for a full Internet table, so that growing never copies. Untouched pages are free.
const RESERVED: usize = 1 << 25;

/// A page's offset with the top bit set; or a prefix length (6 bits) and a route (25 bits).
type Entry = u32;
pub(crate) const PAGE: Entry = 1 << 31;
pub(crate) const LEN_SHIFT: u32 = 25;
const EMPTY: Entry = 0;

impl Default for PrefixTable {
    fn default() -> Self {
        let mut entries = vec![EMPTY; RESERVED];
        entries.truncate(ROOT_LEN);
        Self { entries, free_pages: Vec::new(), default: 0, journal: None }
    }
}

impl PrefixTable {
    /// Zero if no prefix matches.
    #[inline(always)]
    pub fn lookup(&self, address: Ipv4Addr) -> RouteId {
        let address = address.to_bits() as usize;
        let mut entry = self.entries[address >> 16];
        if entry & PAGE != 0 {
            entry = self.entries[(entry ^ PAGE) as usize + (address >> 8 & 0xFF)];
            if entry & PAGE != 0 {
                entry = self.entries[(entry ^ PAGE) as usize + (address & 0xFF)];
            }
        }
        self.route_of(entry)
    }

    /// Adds a prefix, or gives it another route.
    pub fn insert(&mut self, prefix: Ipv4Net, route: RouteId) {
        self.replace(prefix, Some((prefix.prefix_len(), route)));
    }

    /// `cover` is the length and route of the longest shorter prefix that remains.
    pub fn remove(&mut self, prefix: Ipv4Net, cover: Option<(u8, RouteId)>) {
        self.replace(prefix, cover);
    }

    /// Sets the route of each address in `prefix` that matches no longer prefix. `owner` is the
    /// length and route of its new longest match. Returns the old route, if there is such an address.
    pub(crate) fn replace(
        &mut self,
        prefix: Ipv4Net,
        owner: Option<(u8, RouteId)>,
    ) -> Option<RouteId> {
        let (len, route) = owner.unwrap_or_default();
        if prefix.prefix_len() == 0 {
            return Some(std::mem::replace(&mut self.default, route));
        }
        let old = self.paint(prefix, if len == 0 { EMPTY } else { leaf(len, route) }, 0, 16)?;
        Some(self.route_of(old))
    }

    #[cfg(feature = "af-xdp")]
    pub(crate) fn entry(&self, at: usize) -> Entry {
        self.entries[at]
    }

    #[cfg(feature = "af-xdp")]
    pub(crate) fn default_route(&self) -> RouteId {
        self.default
    }

    /// The route of an entry that is not a page.
    #[inline(always)]
    fn route_of(&self, entry: Entry) -> RouteId {
        if entry == EMPTY { self.default } else { entry & ((1 << LEN_SHIFT) - 1) }
    }

    /// Writes `value` over `prefix`, from the node at `base`, which resolves `depth` bits. Returns
    /// what it replaced, which is the same wherever it replaced anything.
    fn paint(&mut self, prefix: Ipv4Net, value: Entry, base: usize, depth: u8) -> Option<Entry> {
        let width = if base == 0 { ROOT_LEN } else { PAGE_LEN };
        let first = base + (prefix.network().to_bits() >> (32 - depth)) as usize % width;
        if prefix.prefix_len() <= depth {
            let count = 1 << (depth - prefix.prefix_len());
            return self.overwrite(first..first + count, prefix.prefix_len(), value);
        }
        let page = self.split(first);
        let old = self.paint(prefix, value, page, depth + 8);
        if value >> LEN_SHIFT <= depth.into() {
            self.merge(first, page, depth);
        }
        old
    }

    /// Writes `value` to each entry in `range` whose longest match has at most `len` bits.
    fn overwrite(&mut self, range: Range<usize>, len: u8, value: Entry) -> Option<Entry> {
        let mut old = None;
        for at in range {
            let entry = self.entries[at];
            if entry & PAGE != 0 {
                let page = (entry ^ PAGE) as usize;
                old = self.overwrite(page..page + PAGE_LEN, len, value).or(old);
            } else if entry >> LEN_SHIFT <= len.into() {
                self.fill(at..at + 1, value);
                old = Some(entry);
            }
        }
        old
    }

    /// The page below an entry, made if need be.
    fn split(&mut self, at: usize) -> usize {
        let entry = self.entries[at];
        if entry & PAGE != 0 {
            return (entry ^ PAGE) as usize;
        }
        let page = self.free_pages.pop().map_or(self.entries.len(), |page| page as usize);
        if page == 2 * ROOT_LEN && page == self.entries.len() {
            // The table is large enough for its lookups to miss the TLB.
            huge_pages::advise(self.entries.spare_capacity_mut());
        }
        self.entries.resize(self.entries.len().max(page + PAGE_LEN), EMPTY);
        self.fill(page..page + PAGE_LEN, entry);
        self.fill(at..at + 1, PAGE | page as Entry);
        page
    }

    /// Frees a page once no prefix longer than `depth` is left in it.
    fn merge(&mut self, at: usize, page: usize, depth: u8) {
        let entries = &self.entries[page..page + PAGE_LEN];
        if entries.iter().all(|entry| entry >> LEN_SHIFT <= depth.into()) {
            self.fill(at..at + 1, entries[0]);
            self.free_pages.push(page as u32);
        }
    }

    fn fill(&mut self, range: Range<usize>, value: Entry) {
        self.entries[range.clone()].fill(value);
        if let Some(journal) = &mut self.journal {
            journal.extend(range);
        }
    }
}

fn leaf(len: u8, route: RouteId) -> Entry {
    Entry::from(len) << LEN_SHIFT | route
}

#[cfg(test)]
mod tests {
    use super::*;

    fn longest(routes: &[(Ipv4Net, RouteId)], within: Ipv4Net) -> Option<(u8, RouteId)> {
        let covering = routes.iter().filter(|(prefix, _)| prefix.contains(&within));
        covering.map(|(prefix, route)| (prefix.prefix_len(), *route)).max()
    }

    #[test]
    fn agrees_with_a_linear_search_and_frees_its_pages() {
        let mut rng = fastrand::Rng::with_seed(1);
        // Few distinct bits, so that prefixes nest.
        let address = |rng: &mut fastrand::Rng| Ipv4Addr::from(rng.u32(..) & 0x8183_8383);
        let (mut table, mut routes) = (PrefixTable::default(), Vec::new());
        for step in 1..3000 {
            if step < 2000 && (routes.is_empty() || rng.u8(..3) > 0) {
                let prefix = Ipv4Net::new(address(&mut rng), rng.u8(..=32)).unwrap().trunc();
                routes.retain(|(other, _)| *other != prefix);
                routes.push((prefix, step));
                table.insert(prefix, step);
            } else if !routes.is_empty() {
                let (prefix, _) = routes.swap_remove(rng.usize(..routes.len()));
                table.remove(prefix, longest(&routes, prefix));
            }
            for probe in (0..20).map(|_| address(&mut rng)) {
                let expected = longest(&routes, probe.into()).map_or(0, |(_, route)| route);
                assert_eq!(table.lookup(probe), expected, "{probe} at step {step}");
            }
        }
        assert!(routes.is_empty());
        assert_eq!(table.entries.len(), ROOT_LEN + table.free_pages.len() * PAGE_LEN);
    }
}

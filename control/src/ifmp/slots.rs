//! Numbered places for bindings, in pages that are freed when they empty.
//!
//! A number stays valid for as long as its binding lives, so nothing can be moved to close gaps.
//! New bindings go to the lowest page with room, which lets the pages of a past peak drain.

use std::collections::BTreeSet;

use crate::outbox::Index;

const PAGE_LEN: usize = 512;

#[derive(Debug)]
pub(super) struct Slots<T> {
    pages: Vec<Page<T>>,
    /// The numbers of the pages that are not full.
    with_room: BTreeSet<usize>,
}

#[derive(Debug)]
struct Page<T> {
    slots: Vec<Option<T>>,
    free: Vec<u16>,
}

impl<T> Slots<T> {
    pub(super) fn new() -> Self {
        Self { pages: Vec::new(), with_room: BTreeSet::new() }
    }

    /// Above every index in use.
    pub(super) fn end(&self) -> Index {
        let end = |last: &Page<T>| (self.pages.len() - 1) * PAGE_LEN + last.slots.len();
        self.pages.last().map_or(0, end) as Index
    }

    pub(super) fn get(&self, index: Index) -> Option<&T> {
        let (page, slot) = place(index);
        self.pages.get(page)?.slots.get(slot)?.as_ref()
    }

    pub(super) fn get_mut(&mut self, index: Index) -> Option<&mut T> {
        let (page, slot) = place(index);
        self.pages.get_mut(page)?.slots.get_mut(slot)?.as_mut()
    }

    pub(super) fn insert(&mut self, value: T) -> Index {
        let number = self.with_room.first().copied().unwrap_or_else(|| {
            self.with_room.insert(self.pages.len());
            self.pages.push(Page { slots: Vec::new(), free: Vec::new() });
            self.pages.len() - 1
        });
        let page = &mut self.pages[number];
        let slot = page.free.pop().map(usize::from).unwrap_or_else(|| {
            page.slots.reserve_exact(PAGE_LEN - page.slots.len());
            page.slots.push(None);
            page.slots.len() - 1
        });
        page.slots[slot] = Some(value);
        if page.len() == PAGE_LEN {
            self.with_room.remove(&number);
        }
        (number * PAGE_LEN + slot) as Index
    }

    pub(super) fn remove(&mut self, index: Index) -> Option<T> {
        let (number, slot) = place(index);
        let page = self.pages.get_mut(number)?;
        let value = page.slots.get_mut(slot)?.take()?;
        if page.len() == PAGE_LEN {
            self.with_room.insert(number);
        }
        page.free.push(slot as u16);
        if page.len() == 0 {
            *page = Page { slots: Vec::new(), free: Vec::new() };
        }
        while self.pages.pop_if(|last| last.len() == 0).is_some() {
            self.with_room.remove(&self.pages.len());
        }
        Some(value)
    }

    pub(super) fn into_entries(self) -> impl Iterator<Item = (Index, T)> {
        let pages = (0..).step_by(PAGE_LEN).zip(self.pages);
        let slots = pages.flat_map(|(first, page)| (first..).zip(page.slots));
        slots.filter_map(|(index, slot)| Some((index, slot?)))
    }
}

impl<T> Page<T> {
    fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }
}

fn place(index: Index) -> (usize, usize) {
    (index as usize / PAGE_LEN, index as usize % PAGE_LEN)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_survivor_of_a_peak_keeps_one_page_and_new_values_go_lowest() {
        let mut slots = Slots::new();
        let survivor = 7 * PAGE_LEN as Index + 3;
        (0..10 * PAGE_LEN as Index).for_each(|value| assert_eq!(slots.insert(value), value));
        for index in (0..slots.end()).filter(|&index| index != survivor) {
            assert_eq!(slots.remove(index), Some(index));
        }
        assert_eq!(slots.pages.iter().filter(|page| page.slots.capacity() > 0).count(), 1);
        assert_eq!((slots.get(survivor), slots.get(5)), (Some(&survivor), None));
        assert_eq!(slots.insert(99), 0);
        slots.remove(survivor);
        assert_eq!(slots.end(), 1);
    }
}

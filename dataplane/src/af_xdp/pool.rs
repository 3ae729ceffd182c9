//! The chunks of one UMEM: which are free, which socket has each of the others, and which are
//! chained together to hold one long frame.
//!
//! An address is an offset into the UMEM, so its upper bits are the number of its chunk.

use super::umem::{Area, KERNEL_HEADROOM, Layout};
use crate::Frame;

/// Identifies the socket that a chunk was last given to. Zero means none.
pub(crate) type Holder = u16;

#[derive(Debug)]
pub(crate) struct Pool {
    pub(crate) area: Area,
    /// The base-2 logarithm of the chunk size.
    shift: u32,
    /// The addresses of the free chunks. It is a stack, because the chunk that was freed last is
    /// the likeliest to be in the CPU's cache.
    free: Vec<u32>,
    /// Indexed by chunk. The kernel does not return the chunks of a closed socket, so this is how
    /// [`Self::recover`] finds them.
    holders: Vec<Holder>,
    /// Indexed by chunk. Only those chunks have a link whose frame continues in another chunk.
    links: Vec<Link>,
    /// How many chunks have a link. While none has, a frame is known to be one chunk.
    linked: usize,
}

#[derive(Clone, Copy, Debug, Default)]
struct Link {
    /// The address at which this chunk's piece of the frame ends.
    end: u32,
    /// The address at which the next piece starts, or zero if there is none.
    next: u32,
}

/// A frame's part in one chunk. Its length is zero if the frame was trimmed short of the chunk.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Piece {
    pub(crate) start: u32,
    pub(crate) len: u32,
}

/// The kernel allows a frame one head and 17 fragments (`MAX_SKB_FRAGS`).
pub(crate) const MAX_PIECES: usize = 18;

impl Pool {
    pub(crate) fn new(area: Area, layout: &Layout) -> Self {
        let shift = layout.chunk_size.ilog2();
        Self {
            area,
            shift,
            free: (0..layout.chunks).rev().map(|chunk| chunk << shift).collect(),
            holders: vec![0; layout.chunks as usize],
            links: vec![Link::default(); layout.chunks as usize],
            linked: 0,
        }
    }

    pub(crate) fn total(&self) -> usize {
        self.holders.len()
    }

    pub(crate) fn free(&self) -> usize {
        self.free.len()
    }

    /// Gives up to `count` free chunks to a socket, and returns their addresses.
    #[inline]
    pub(crate) fn lend_free(
        &mut self,
        count: u32,
        to: Holder,
    ) -> impl ExactSizeIterator<Item = u32> {
        let (shift, first) = (self.shift, self.free.len().saturating_sub(count as usize));
        let holders = self.holders.as_mut_slice();
        self.free[first..].iter().for_each(|address| holders[(address >> shift) as usize] = to);
        self.free.drain(first..).rev()
    }

    /// As [`Self::give_back`], for many chunks.
    #[inline]
    pub(crate) fn give_back_all(&mut self, addresses: impl Iterator<Item = u32>) {
        let chunk_mask = u32::MAX << self.shift;
        self.free.extend(addresses.map(|address| address & chunk_mask));
    }

    /// Takes back the chunk that `address` lies in.
    #[inline]
    pub(crate) fn give_back(&mut self, address: u32) {
        self.free.push(address >> self.shift << self.shift);
    }

    /// Records which socket now has the chunk that `address` lies in.
    #[inline]
    pub(crate) fn lend(&mut self, address: u32, to: Holder) {
        self.holders[(address >> self.shift) as usize] = to;
    }

    /// Takes back every chunk that a socket had when it was closed.
    pub(crate) fn recover(&mut self, from: Holder) {
        // `give_back` leaves the holder in place, to save a write for each packet.
        for &address in &self.free {
            self.holders[(address >> self.shift) as usize] = 0;
        }
        let lost = self.holders.iter().zip(0..).filter(|&(&holder, _)| holder == from);
        self.free.extend(lost.map(|(_, chunk): (_, u32)| chunk << self.shift));
    }

    /// Whether any frame spans several chunks at the moment.
    #[inline]
    pub(crate) fn has_chains(&self) -> bool {
        self.linked > 0
    }

    /// Makes the piece at `next` follow `piece`.
    pub(crate) fn link(&mut self, piece: Piece, next: u32) {
        self.links[(piece.start >> self.shift) as usize] =
            Link { end: piece.start + piece.len, next };
        self.linked += 1;
    }

    pub(crate) fn pieces(&self, frame: &Frame) -> impl Iterator<Item = Piece> + Clone {
        let (mut start, mut left) = (frame.start, frame.len);
        std::iter::from_fn(move || {
            let link = self.links[(start >> self.shift) as usize];
            let len = if link.next == 0 { left } else { left.min(link.end - start) };
            let piece = Some(Piece { start, len }).filter(|_| start != 0)?;
            (start, left) = (link.next, left - len);
            Some(piece)
        })
        .take(MAX_PIECES)
    }

    /// Removes the links between a frame's pieces, and passes each piece to `each`, along with
    /// whether more of the frame's bytes follow it.
    pub(crate) fn take_apart(
        &mut self,
        frame: Frame,
        mut each: impl FnMut(&mut Self, Piece, bool),
    ) {
        let (pieces, count) = self.list(&frame);
        for (index, &piece) in pieces[..count].iter().enumerate() {
            let link = std::mem::take(&mut self.links[(piece.start >> self.shift) as usize]);
            self.linked -= usize::from(link.next != 0);
            each(self, piece, pieces[index + 1..count].first().is_some_and(|next| next.len > 0));
        }
    }

    #[inline]
    pub(crate) fn discard(&mut self, frame: Frame) {
        if self.has_chains() {
            self.take_apart(frame, |pool, piece, _| pool.give_back(piece.start));
        } else {
            self.give_back(frame.start);
        }
    }

    /// Copies a frame into free chunks. Returns `None` if there are too few.
    pub(crate) fn duplicate(&mut self, frame: &Frame) -> Option<Frame> {
        let (pieces, count) = self.list(frame);
        let first_free = self.free.len().checked_sub(count)?;
        // Each piece keeps its place within its chunk, and so its headroom.
        let place = |pool: &Self, index: usize| {
            pool.free[first_free + index] + pieces[index].start % (1 << pool.shift)
        };
        for (index, piece) in pieces[..count].iter().enumerate() {
            let start = place(self, index);
            self.area.copy(piece.start as usize, start as usize, piece.len as usize);
            if index + 1 < count {
                self.link(Piece { start, len: piece.len }, place(self, index + 1));
            }
        }
        let copy = Frame { start: place(self, 0), len: frame.len };
        self.free.truncate(first_free);
        Some(copy)
    }

    fn list(&self, frame: &Frame) -> ([Piece; MAX_PIECES], usize) {
        let mut list = [Piece { start: 0, len: 0 }; MAX_PIECES];
        let count =
            list.iter_mut().zip(self.pieces(frame)).map(|(slot, piece)| *slot = piece).count();
        (list, count)
    }
}

/// The longest frame that a socket can take.
pub(crate) fn max_frame(layout: &Layout) -> usize {
    let one = layout.chunk_size as usize - KERNEL_HEADROOM;
    if layout.multi_buffer { 16 * 1024 } else { one }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::af_xdp::umem::Umem;

    const CHUNKS: usize = 8;

    fn pool() -> Pool {
        let (chunk_size, chunks, ring_size) = (2048, CHUNKS as u32, 8);
        let layout = Layout { chunk_size, chunks, ring_size, zero_copy: false, multi_buffer: true };
        Pool::new(Umem::register(layout).expect("this test needs root").1, &layout)
    }

    fn take(pool: &mut Pool) -> u32 {
        pool.lend_free(1, 1).next().unwrap()
    }

    /// A frame as the kernel would deliver it, whose piece `n` is filled with the byte `n`.
    fn receive(pool: &mut Pool, lengths: &[u32]) -> Frame {
        let mut pieces = Vec::new();
        for (&len, byte) in lengths.iter().zip(0..) {
            let start = take(pool) + KERNEL_HEADROOM as u32;
            pool.area.bytes_mut(start as usize, len as usize).fill(byte);
            pieces.push(Piece { start, len });
        }
        pieces.windows(2).for_each(|pair| pool.link(pair[0], pair[1].start));
        Frame { start: pieces[0].start, len: lengths.iter().sum() }
    }

    fn contents(pool: &Pool, frame: &Frame) -> Vec<u8> {
        let bytes = |Piece { start, len }| pool.area.bytes(start as usize, len as usize);
        pool.pieces(frame).flat_map(bytes).copied().collect()
    }

    fn assert_each_chunk_is_free_once(mut pool: Pool) {
        pool.free.sort_unstable();
        assert_eq!(pool.free, Vec::from_iter((0..CHUNKS as u32).map(|chunk| chunk * 2048)));
        assert!(!pool.has_chains());
    }

    #[test]
    fn any_address_in_a_chunk_frees_it_and_it_is_the_next_to_be_used() {
        let mut pool = pool();
        let [_, second, _] = [(); 3].map(|()| take(&mut pool));
        pool.give_back(second + 2047);
        assert_eq!(take(&mut pool), second);
    }

    #[test]
    fn a_pool_lends_no_more_than_it_has() {
        let mut pool = pool();
        let lent: Vec<_> = pool.lend_free(100, 1).collect();
        assert_eq!((lent.len(), pool.free()), (CHUNKS, 0));
        pool.give_back_all(lent.into_iter().map(|address| address + 300));
        assert_each_chunk_is_free_once(pool);
    }

    #[test]
    fn recovery_takes_only_the_chunks_that_the_closed_socket_still_had() {
        let mut pool = pool();
        let [returned, lost, others] =
            [1, 1, 2].map(|holder| pool.lend_free(1, holder).next().unwrap());
        pool.give_back(returned);
        pool.recover(1);
        assert!(pool.free.contains(&lost) && !pool.free.contains(&others));
        pool.recover(1);
        pool.recover(2);
        assert_each_chunk_is_free_once(pool);
    }

    #[test]
    fn a_chained_frame_can_be_moved_at_its_start_and_trimmed_at_its_end() {
        let mut pool = pool();
        let mut frame = receive(&mut pool, &[1792, 1792, 100]);
        frame.advance(12);
        frame.truncate(1780 + 50);
        let mut seen = Vec::new();
        pool.take_apart(frame, |pool, piece, more| {
            seen.push((piece.len, more));
            pool.give_back(piece.start);
        });
        assert_eq!(seen, [(1780, true), (50, false), (0, false)]);
        assert_each_chunk_is_free_once(pool);
    }

    #[test]
    fn a_duplicate_has_the_same_bytes_or_takes_no_chunk() {
        let mut pool = pool();
        let frame = receive(&mut pool, &[1792, 1792, 100]);
        let copy = pool.duplicate(&frame).unwrap();
        assert_eq!(contents(&pool, &copy), [vec![0; 1792], vec![1; 1792], vec![2; 100]].concat());
        assert_eq!((pool.duplicate(&frame), pool.free()), (None, 2));
        pool.discard(frame);
        pool.discard(copy);
        let short = receive(&mut pool, &[60]);
        pool.discard(short);
        assert_each_chunk_is_free_once(pool);
    }
}

//! The chunks of one UMEM: which are free, who has the others, and which hold one frame together.

use super::umem::{Area, KERNEL_HEADROOM, Layout};
use crate::Frame;

/// Names the socket that a chunk was last given to.
pub(crate) type Holder = u16;

#[derive(Debug)]
pub(crate) struct Pool {
    pub(crate) area: Area,
    shift: u32,
    /// Addresses; the last one freed, which is the warmest, goes out first.
    free: Vec<u32>,
    holders: Vec<Holder>,
    /// For each chunk of a frame that spans several.
    links: Vec<Link>,
    /// How many chunks have a link. While none has, a frame is known to be one chunk.
    linked: usize,
}

#[derive(Clone, Copy, Debug, Default)]
struct Link {
    /// Where this chunk's part ends.
    end: u32,
    /// Where the next part starts; zero if there is none.
    next: u32,
}

/// A frame's part in one chunk. Its length is zero if the frame was trimmed short of the chunk.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Piece {
    pub(crate) start: u32,
    pub(crate) len: u32,
}

/// A frame has 17 fragments at most, and a head.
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

    #[inline]
    pub(crate) fn take(&mut self) -> Option<u32> {
        self.free.pop()
    }

    /// Takes back the chunk that `address` lies in.
    #[inline]
    pub(crate) fn give_back(&mut self, address: u32) {
        self.free.push(address >> self.shift << self.shift);
    }

    #[inline]
    pub(crate) fn lend(&mut self, address: u32, to: Holder) {
        self.holders[(address >> self.shift) as usize] = to;
    }

    /// Takes back all that a socket had when it was closed.
    pub(crate) fn recover(&mut self, from: Holder) {
        for &address in &self.free {
            self.holders[(address >> self.shift) as usize] = 0;
        }
        let lost = self.holders.iter().zip(0..).filter(|&(&holder, _)| holder == from);
        self.free.extend(lost.map(|(_, chunk): (_, u32)| chunk << self.shift));
    }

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

    /// Dissolves a frame, and passes each piece on.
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
        self.take_apart(frame, |pool, piece, _| pool.give_back(piece.start));
    }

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

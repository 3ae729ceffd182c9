//! Huge pages for large tables, and giving their memory back.
//!
//! A lookup in a table of many megabytes misses the TLB as well as the cache, unless the table is
//! on huge pages. Most systems give those only to memory that asks for them with `madvise`.

#![allow(unsafe_code)]

use std::alloc::Layout;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use allocator_api2::alloc::{AllocError, Allocator, Global};

pub(crate) const HUGE_PAGE: usize = 2 << 20;
/// An [`Arena`] leaves smaller blocks to the heap, so that a small table takes no huge page.
const MIN_BLOCK: usize = 8 << 10;
const CHUNK: usize = 4 * HUGE_PAGE;

/// Asks for huge pages for a vector's spare capacity. Memory is taken only as the vector grows.
pub(crate) fn advise<T>(spare: &mut [MaybeUninit<T>]) {
    #[cfg(target_os = "linux")]
    madvise(spare, rustix::mm::Advice::LinuxHugepage);
    #[cfg(not(target_os = "linux"))]
    let _ = spare;
}

/// Gives the memory of a vector's spare capacity back to the kernel.
pub(crate) fn release<T>(spare: &mut [MaybeUninit<T>]) {
    #[cfg(target_os = "linux")]
    madvise(spare, rustix::mm::Advice::LinuxDontNeed);
    #[cfg(not(target_os = "linux"))]
    let _ = spare;
}

/// Applies to the whole huge pages within `spare`. A refusal costs only speed or memory.
#[cfg(target_os = "linux")]
fn madvise<T>(spare: &mut [MaybeUninit<T>], advice: rustix::mm::Advice) {
    let start = spare.as_mut_ptr().cast::<u8>();
    let skipped = start.align_offset(HUGE_PAGE);
    let len = size_of_val(spare).saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    // SAFETY: the range is within `spare`, which is ours alone and whose contents may be anything.
    let _ = unsafe { rustix::mm::madvise(start.wrapping_add(skipped).cast(), len, advice) };
}

/// Packs the shards of one table into huge pages, which no shard would fill by itself.
///
/// Blocks are cut from a chunk one after another, and the chunk is freed with its last block. That
/// wastes little, because a table's shards all grow, and all shrink, at about the same time. The
/// lock is taken only by commands, and only by the thread that owns the table.
#[derive(Clone, Debug, Default)]
pub(crate) struct Arena(Arc<Mutex<Vec<Chunk>>>);

#[derive(Debug)]
struct Chunk {
    start: NonNull<u8>,
    layout: Layout,
    used: usize,
    blocks: usize,
}

// SAFETY: a chunk owns its memory, as a `Box` does.
unsafe impl Send for Chunk {}

impl Arena {
    fn chunks(&self) -> MutexGuard<'_, Vec<Chunk>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

// SAFETY: no two blocks overlap, and a chunk lasts until its last block is freed or the last clone
// of the arena is dropped.
unsafe impl Allocator for Arena {
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        if layout.size() < MIN_BLOCK {
            return Global.allocate(layout);
        }
        let mut chunks = self.chunks();
        if let Some(block) = chunks.last_mut().and_then(|chunk| chunk.cut(layout)) {
            return Ok(block);
        }
        let mut chunk = Chunk::new(layout)?;
        let block = chunk.cut(layout).ok_or(AllocError)?;
        chunks.push(chunk);
        Ok(block)
    }

    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        if layout.size() < MIN_BLOCK {
            // SAFETY: `allocate` took a block of this size from `Global`.
            return unsafe { Global.deallocate(block, layout) };
        }
        self.chunks().retain_mut(|chunk| {
            let offset = block.addr().get().wrapping_sub(chunk.start.addr().get());
            chunk.blocks -= usize::from(offset < chunk.layout.size());
            chunk.blocks > 0
        });
    }
}

impl Chunk {
    fn new(block: Layout) -> Result<Self, AllocError> {
        let size = block.size().max(CHUNK).next_multiple_of(HUGE_PAGE);
        let layout = Layout::from_size_align(size, block.align().max(HUGE_PAGE));
        let layout = layout.map_err(|_| AllocError)?;
        let mut chunk = Self { start: Global.allocate(layout)?.cast(), layout, used: 0, blocks: 0 };
        // SAFETY: no block has been cut yet.
        advise(unsafe { chunk.bytes() });
        Ok(chunk)
    }

    fn cut(&mut self, block: Layout) -> Option<NonNull<[u8]>> {
        let offset = self.used.next_multiple_of(block.align());
        let end = offset.checked_add(block.size())?;
        if end > self.layout.size() || block.align() > self.layout.align() {
            return None;
        }
        (self.used, self.blocks) = (end, self.blocks + 1);
        // SAFETY: the offset is within the chunk.
        Some(NonNull::slice_from_raw_parts(unsafe { self.start.add(offset) }, block.size()))
    }

    /// # Safety
    ///
    /// No block may be in use.
    unsafe fn bytes(&mut self) -> &mut [MaybeUninit<u8>] {
        // SAFETY: the chunk owns this many bytes, and the caller promises that nothing else uses them.
        unsafe { NonNull::slice_from_raw_parts(self.start.cast(), self.layout.size()).as_mut() }
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        // SAFETY: a chunk is dropped after its last block, and `new` allocated it with this layout.
        unsafe {
            // The heap might keep the pages.
            release(self.bytes());
            Global.deallocate(self.start, self.layout);
        }
    }
}

#[cfg(test)]
mod tests {
    use allocator_api2::vec::Vec;

    use super::*;

    #[test]
    fn blocks_keep_their_contents_and_chunks_go_with_their_last_block() {
        let (arena, mut rng) = (Arena::default(), fastrand::Rng::with_seed(1));
        let mut blocks = std::vec::Vec::new();
        for byte in 0..=255u8 {
            let len = [100, MIN_BLOCK, 300_000, CHUNK + 1][usize::from(rng.u8(..31) / 10)];
            let mut block = Vec::with_capacity_in(len, arena.clone());
            block.resize(len, byte);
            blocks.push((byte, block));
            if rng.bool() {
                let (byte, block) = blocks.swap_remove(rng.usize(..blocks.len()));
                assert!(block.iter().all(|&other| other == byte));
            }
        }
        assert!(arena.chunks().len() > 1);
        drop(blocks);
        assert!(arena.chunks().is_empty());
    }
}

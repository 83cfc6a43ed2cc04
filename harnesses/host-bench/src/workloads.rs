//! What the instruction counts and the memory figures have in common.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::NonNull;

/// Pseudo-random numbers.
pub struct Dice(u64);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1)
    }

    /// A number from `low` up to, but not with, `high`.
    #[inline(always)]
    pub fn between(&mut self, low: usize, high: usize) -> usize {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        low + (((self.0 >> 32) * (high - low) as u64) >> 32) as usize
    }
}

/// A live block, aligned to 8. It is leaked unless it is freed.
pub struct Block {
    pub start: NonNull<u8>,
    pub size: usize,
}

impl Block {
    #[inline(always)]
    fn layout(size: usize) -> Layout {
        debug_assert!((1..1 << 30).contains(&size));
        // SAFETY: the alignment is a power of two, and no workload's size is near an overflow.
        unsafe { Layout::from_size_align_unchecked(size, 8) }
    }

    /// # Safety
    /// The size is not 0, and the block is given to no other heap.
    #[inline(always)]
    pub unsafe fn new(heap: &dyn GlobalAlloc, size: usize) -> Option<Self> {
        // SAFETY: the size is not 0.
        NonNull::new(unsafe { heap.alloc(Self::layout(size)) }).map(|start| Self { start, size })
    }

    /// # Safety
    /// The block is of this heap, and the size is not 0.
    #[inline(always)]
    pub unsafe fn resize(&mut self, heap: &dyn GlobalAlloc, size: usize) -> Option<()> {
        // SAFETY: the block is live, is of this heap and has that layout.
        let start = NonNull::new(unsafe { heap.realloc(self.start.as_ptr(), Self::layout(self.size), size) })?;
        *self = Self { start, size };
        Some(())
    }

    /// # Safety
    /// The block is of this heap.
    #[inline(always)]
    pub unsafe fn free(self, heap: &dyn GlobalAlloc) {
        // SAFETY: the block is live, is of this heap and has that layout.
        unsafe { heap.dealloc(self.start.as_ptr(), Self::layout(self.size)) }
    }
}

/// How many slots a churn has, and the size that its blocks stay below.
pub const SMALL_CHURN: (usize, usize) = (10_000, 1 << 10);
pub const LARGE_CHURN: (usize, usize) = (2_000, 64 << 10);

/// Frees a random slot and refills it, so many times. `watch` is shown the size that went, and the
/// block that came.
pub fn churn(
    heap: &dyn GlobalAlloc,
    (slots, most): (usize, usize),
    steps: usize,
    mut watch: impl FnMut(usize, &Block),
) {
    let mut blocks = Vec::from_iter((0..slots).map(|_| None::<Block>));
    let mut dice = Dice::new(1);
    // SAFETY: every block is of this heap, and no size is 0.
    unsafe {
        for _ in 0..steps {
            let slot = &mut blocks[dice.between(0, slots)];
            let gone = slot.as_ref().map_or(0, |old| old.size);
            slot.take().into_iter().for_each(|old| old.free(heap));
            watch(gone, slot.insert(Block::new(heap, dice.between(8, most)).expect("there is memory")));
        }
        blocks.into_iter().flatten().for_each(|block| block.free(heap));
    }
}

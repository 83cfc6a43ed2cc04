//! The kernel's own page allocator, which serves both the heap and processes.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{null_mut, with_exposed_provenance_mut};

use spin::mutex::SpinMutex;

use crate::board::without_interrupts;

pub const PAGE: usize = 4096;
pub const PAGES: usize = 8192;
/// The 32 MiB of RAM from here on lie between the kernel and QEMU's device tree.
const START: usize = 0x8200_0000;

/// Whether each page is in use.
pub struct Frames(SpinMutex<[bool; PAGES]>);

pub static FRAMES: Frames = Frames(SpinMutex::new([false; _]));

impl Frames {
    fn locked<T>(&self, f: impl FnOnce(&mut [bool; PAGES]) -> T) -> T {
        without_interrupts(|| f(&mut self.0.lock()))
    }

    pub fn used_kib(&self) -> usize {
        self.locked(|used| used.iter().filter(|&&used| used).count()) * PAGE / 1024
    }

    /// The lowest free pages that are aligned well enough.
    fn take(&self, layout: Layout) -> Option<usize> {
        let pages = layout.size().div_ceil(PAGE);
        let last = PAGES.checked_sub(pages).filter(|_| START.is_multiple_of(layout.align()))?;
        let mut places = (0..=last).step_by(layout.align().div_ceil(PAGE));
        self.locked(|used| {
            let first = places.find(|&first| !used[first..first + pages].contains(&true))?;
            used[first..first + pages].fill(true);
            Some(START + first * PAGE)
        })
    }
}

// SAFETY: pages that are marked as used are given to nobody else, and have the alignment that was asked for.
unsafe impl GlobalAlloc for Frames {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // The lock has been dropped by the time that the heap is asked for its idle memory.
        let after_trimming = || (crate::heap::ARENA.trim() > 0).then(|| self.take(layout))?;
        self.take(layout).or_else(after_trimming).map_or(null_mut(), with_exposed_provenance_mut)
    }

    unsafe fn dealloc(&self, pages: *mut u8, layout: Layout) {
        self.locked(|used| used[(pages.addr() - START) / PAGE..][..layout.size().div_ceil(PAGE)].fill(false));
    }
}

//! Notices an allocator that keeps its records in a `Box` or a `Vec`, where they would cost it nothing.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use crate::fault;

thread_local! {
    /// How many bytes have been asked of the host's heap.
    static ASKED: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static HOST_HEAP: Counting = Counting;

// SAFETY: every call goes to `System` as it came.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ASKED.set(ASKED.get().wrapping_add(layout.size()));
        // SAFETY: the conditions are the caller's.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the conditions are the caller's.
        unsafe { System.dealloc(block, layout) }
    }
}

/// Runs the learner's code. The verdict waits until that returns, because a panic allocates too, and has its own line.
pub fn forbidden<T>(learner: impl FnOnce() -> T) -> T {
    ASKED.set(0);
    let result = learner();
    if let bytes @ 1.. = ASKED.get() {
        let cause = format!("it took {bytes} bytes of the host's heap, as Box, Vec, HashMap and format! do");
        fault::stop("uncounted", format!("{cause}; keep records in your struct, in pages or in free blocks"));
    }
    result
}

/// Runs the grader's own code, when the learner's has called it.
pub fn allowed<T>(grader: impl FnOnce() -> T) -> T {
    let asked = ASKED.get();
    let result = grader();
    ASKED.set(asked);
    result
}

//! Keeping hoarded objects from raising the heap's peak.
//!
//! The heap has a *ceiling*: a little more than the most pages that it has ever needed. Before it grows
//! past that, every hoard is called in, and the ceiling rises only if it still has to. So the walk over
//! the caches is made once for each thirty-second that the heap grows, and not at every new slab.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::api::platform::Platform;
use crate::backend::context::FrontEnd;
use crate::backend::setup::HeapState;
use crate::raw::cell::PlainAccess;

/// The ceiling is this part above what has been needed.
const HEADROOM: usize = 32;

/// A stock of up to so many pages is no burst. Taking it would only make the CPU fetch it again.
const WORKING_PAGES: usize = 4;

/// How many pages the heap may hold before the hoards are called in.
pub(crate) struct Ceiling(pub(super) AtomicUsize);

impl Ceiling {
    /// Comes before the heap takes so many pages for a slab.
    pub(super) fn before_slab<P: Platform>(&self, heap: &dyn FrontEnd<P>, pages: usize) {
        self.before_taking(heap, pages);
        self.raise_to(heap.machine().pages_held() + pages);
    }

    fn raise_to(&self, pages: usize) {
        if pages > self.0.get() {
            self.0.fetch_max(pages, Relaxed);
        }
    }
}

impl<P: Platform> HeapState<P> for Ceiling {
    fn restart(&self) {
        self.0.set(0);
    }

    fn before_taking(&self, heap: &dyn FrontEnd<P>, pages: usize) {
        let machine = heap.machine();
        if machine.pages_held().saturating_add(pages) > self.0.get() && machine.could_hold(pages) {
            heap.memory_is_short(WORKING_PAGES * P::PAGE_SIZE);
            self.raise_to(machine.pages_held() + machine.pages_held() / HEADROOM);
        }
    }

    /// A large block is counted only once it has been had, so that a request which fails leaves the
    /// ceiling alone.
    fn after_taking(&self, heap: &dyn FrontEnd<P>) {
        self.raise_to(heap.machine().pages_held());
    }

    fn make_room(&self, heap: &dyn FrontEnd<P>, pages: usize) -> bool {
        let could_help = heap.machine().could_hold(pages);
        if could_help {
            heap.memory_is_short(0);
        }
        could_help
    }
}

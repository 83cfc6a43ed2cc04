//! Keeping hoarded objects from raising the heap's peak.
//!
//! The heap has a *ceiling*: a little more than the most pages that it has ever needed. Before it grows
//! past that, every hoard is called in, and the ceiling rises only if it still has to. So the walk over
//! the caches is made once for each thirty-second that the heap grows, and not at every new slab.
//!
//! Where pages go back to a source, somebody else could use them. There the hoards are also called in
//! whenever they have more than their part of the [idle bytes](crate::Config::idle_bytes).

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::api::platform::Platform;
use crate::backend::context::{Context, FrontEnd};
use crate::backend::setup::HeapState;
use crate::raw::cell::PlainAccess;
use crate::raw::machine::Machine;

/// The ceiling is this part above what has been needed.
const HEADROOM: usize = 32;

/// A stock of up to so many pages is no burst. Taking it would only make the CPU fetch it again.
const WORKING_PAGES: usize = 4;

/// What decides when the hoards are called in.
pub(crate) struct Ceiling {
    /// How many pages the heap may hold before that.
    pages: AtomicUsize,
    /// The bytes in all hoards. They are counted only where pages go back to a source.
    hoarded: AtomicUsize,
}

impl Ceiling {
    pub(super) const fn new() -> Self {
        Self { pages: AtomicUsize::new(0), hoarded: AtomicUsize::new(0) }
    }

    /// Counts the bytes that a hoard has gained. A loss wraps around.
    #[inline]
    pub(super) fn count_hoarded<P: Platform>(&self, machine: &Machine<P>, bytes: usize) {
        if machine.platform.elastic().is_some() {
            self.hoarded.fetch_add(bytes, Relaxed);
        }
    }

    /// Comes after objects have been hoarded, with no lock held.
    #[inline]
    pub(super) fn after_hoarding<P: Platform>(&self, cx: Context<P>) {
        if self.hoarded.get() > cx.config().idle_in_objects() {
            cx.heap().memory_is_short(WORKING_PAGES * P::PAGE_SIZE);
        }
    }

    /// Comes before the heap takes so many pages for a slab.
    pub(super) fn before_slab<P: Platform>(&self, heap: &dyn FrontEnd<P>, pages: usize) {
        self.before_taking(heap, pages);
        self.raise_to(heap.machine().pages_held() + pages);
    }

    fn raise_to(&self, pages: usize) {
        if pages > self.pages.get() {
            self.pages.fetch_max(pages, Relaxed);
        }
    }
}

impl<P: Platform> HeapState<P> for Ceiling {
    fn restart(&self) {
        self.pages.set(0);
    }

    fn before_taking(&self, heap: &dyn FrontEnd<P>, pages: usize) {
        let machine = heap.machine();
        if machine.pages_held().saturating_add(pages) > self.pages.get() && machine.could_hold(pages) {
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

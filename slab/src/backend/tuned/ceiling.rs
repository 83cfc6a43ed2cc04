//! Keeping hoarded slabs from raising the heap's peak.
//!
//! The heap has a *ceiling*: the most pages that it has ever held, and a little more if it then had
//! nothing to spare. A request that would take it past that first has one cache give up a piece of what
//! it can spare. So a burst of another size takes the memory over slab by slab, and no request does more.
//!
//! In an arena that borrows its pages, somebody else could use them. There the hoards also stop growing once
//! they have their part of the [idle bytes](crate::Config::idle_bytes).

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::queue::Queue;
use crate::api::platform::Platform;
use crate::backend::context::FrontEnd;
use crate::backend::setup::HeapState;
use crate::raw::cell::PlainAccess;
use crate::raw::machine::Machine;

/// With nothing to spare, the ceiling rises this part above what is needed.
const HEADROOM: usize = 32;

pub(crate) struct Ceiling {
    /// How many pages the heap may hold before hoards are called in.
    pages: AtomicUsize,
    /// The bytes in all hoards. They are counted only in an arena that borrows its pages.
    hoarded: AtomicUsize,
    pub(super) queue: Queue,
}

impl Ceiling {
    pub(super) const fn new() -> Self {
        Self { pages: AtomicUsize::new(0), hoarded: AtomicUsize::new(0), queue: Queue::new() }
    }

    /// Counts the bytes that a hoard has gained. A loss wraps around.
    #[inline]
    pub(super) fn count_hoarded<P: Platform>(&self, machine: &Machine<P>, bytes: usize) {
        if machine.platform.elastic().is_some() && bytes != 0 {
            self.hoarded.fetch_add(bytes, Relaxed);
        }
    }

    #[inline]
    pub(super) fn hoards_are_full<P: Platform>(&self, machine: &Machine<P>) -> bool {
        machine.platform.elastic().is_some() && self.hoarded.get() >= machine.config().idle_in_objects()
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

    /// Has the next cache do one piece of work towards so many pages, unless none has anything to spare.
    fn call_in<P: Platform>(&self, heap: &dyn FrontEnd<P>, pages: usize) -> bool {
        let next = heap.machine().masked(|cpu| self.queue.next(cpu));
        next.inspect(|&cache| heap.ask_cache_for_pages(cache, pages)).is_some()
    }
}

impl<P: Platform> HeapState<P> for Ceiling {
    fn restart(&self) {
        self.pages.set(0);
    }

    fn before_taking(&self, heap: &dyn FrontEnd<P>, pages: usize) {
        let held = heap.machine().pages_held();
        let excess = held.saturating_add(pages).saturating_sub(self.pages.get());
        if excess > 0 && heap.machine().could_hold(pages) && !self.call_in(heap, excess) {
            self.raise_to(held + held / HEADROOM);
        }
    }

    /// A large block is counted only once it has been had, so that a request which fails leaves the
    /// ceiling alone.
    fn after_taking(&self, heap: &dyn FrontEnd<P>) {
        self.raise_to(heap.machine().pages_held());
    }

    fn make_room(&self, heap: &dyn FrontEnd<P>, pages: usize) -> bool {
        heap.machine().could_hold(pages) && self.call_in(heap, usize::MAX)
    }

    /// The request is tried again after ever more pieces, so it does at most twice the work that it needs.
    /// Last come the caches that are not in the queue, whose main sheaves have never overflowed.
    fn make_room_until(&self, heap: &dyn FrontEnd<P>, pages: usize, succeeds: &mut dyn FnMut() -> bool) -> bool {
        let machine = heap.machine();
        if !machine.could_hold(pages) {
            return false;
        }
        // Other CPUs may keep the queue from ever emptying.
        for doublings in 0..=machine.pages_held().max(1).ilog2() {
            if !(0..1usize << doublings).all(|_| self.call_in(heap, usize::MAX)) {
                break;
            }
            if succeeds() {
                return true;
            }
        }
        heap.memory_is_short();
        succeeds()
    }
}

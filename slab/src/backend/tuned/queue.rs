//! The caches that may have something to spare, so that calling hoards in never looks at an idle one.

#![expect(unsafe_code, reason = "the queue is threaded through the caches")]

use core::ptr;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::api::platform::Platform;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::Cpu;
use crate::raw::list::{Linked, Links, List, Unlisted};
use crate::raw::lock::Lock;
use crate::raw::page::OwnerId;

/// A cache's place in the queue, in a node's structure. Those move only before a cache has had a sheaf, or
/// once it has been retired, which takes it out of the queue.
///
/// Invariant: `cache` is the address of its owner while it is in its heap's queue, and otherwise 0. It changes
/// only under that queue's lock.
#[derive(Default)]
pub(crate) struct Ticket {
    links: Links<Self>,
    cache: AtomicUsize,
}

impl Linked for Ticket {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

impl Ticket {
    /// # Safety
    /// The reference is used only while the ticket is in the queue.
    unsafe fn for_queue(&self) -> &'static Self {
        // SAFETY: a node's structure is neither moved nor freed while its ticket is in the queue.
        unsafe { &*ptr::from_ref(self) }
    }
}

/// A cache joins when a main sheaf overflows, and leaves when it is found to have nothing. If both happen
/// at once it may be left out, until its next overflow. Only a request that would fail needs to find every
/// hoard, and that asks every cache.
pub(super) struct Queue(Lock<List<Ticket>>);

impl Queue {
    pub(super) const fn new() -> Self {
        Self(Lock::new(List::EMPTY))
    }

    #[inline]
    pub(super) fn join<P: Platform>(&self, cpu: Cpu<P>, ticket: &Ticket, cache: OwnerId) {
        if ticket.cache.get() == 0 {
            self.join_under_lock(cpu, ticket, cache);
        }
    }

    #[cold]
    fn join_under_lock<P: Platform>(&self, cpu: Cpu<P>, ticket: &Ticket, cache: OwnerId) {
        let mut tickets = self.0.lock(cpu);
        if ticket.cache.swap(cache.address(), Relaxed) == 0 {
            // SAFETY: by the invariant the ticket was not in the queue, and we hold the lock.
            tickets.push_back(unsafe { Unlisted::claim(ticket.for_queue()) });
        }
    }

    pub(super) fn leave<P: Platform>(&self, cpu: Cpu<P>, ticket: &Ticket) {
        let mut tickets = self.0.lock(cpu);
        if ticket.cache.swap(0, Relaxed) != 0 {
            // SAFETY: by the invariant the ticket was in the queue.
            _ = unsafe { tickets.remove(ticket.for_queue()) };
        }
    }

    /// The address of the cache whose turn it is. It goes to the back, and may be closed at any time.
    pub(super) fn next<P: Platform>(&self, cpu: Cpu<P>) -> Option<usize> {
        let mut tickets = self.0.lock(cpu);
        let first = tickets.pop_front()?;
        let cache = first.cache.get();
        tickets.push_back(first);
        Some(cache)
    }
}

//! Looking for memory ever further afield: other nodes, the reserve, and what can be freed.

#![deny(unsafe_code)]

use core::cmp::Reverse;
use core::{fmt, iter};

use arrayvec::ArrayVec;

use super::request::Request;
use super::state::AnyHeap;
use crate::api::error::AllocError;
use crate::api::flags::{AllocFlags, Extras};
use crate::api::info::{Shortage, SlabState};
use crate::api::platform::{Platform, Reserve, keeps};
use crate::api::shrinker::ShrinkRequest;
use crate::api::site::Site;
use crate::api::spec::Name;
use crate::api::step::Event;
use crate::raw::cell::PlainAccess;
use crate::raw::pages::Source;
use crate::raw::topology::NodeId;

/// How many times the shrinkers are called for one request, while they still free something.
const SHRINK_ROUNDS: u32 = 16;

impl<P: Platform> AnyHeap<P> {
    /// Tries `attempt` on each source that the request allows, from the best on.
    #[inline(always)]
    pub(super) fn search<T>(&self, request: &Request, attempt: impl Fn(Source) -> Option<T>) -> Result<T, AllocError> {
        let node = match request.node {
            None => self.machine.local_node(),
            Some(number) => self.machine.topology().node(number).ok_or(AllocError::BadNode)?,
        };
        let mut found = attempt(Source::on(node));
        if found.is_none() {
            let has_found = self.search_further(request, node, &mut |source| {
                found = attempt(source);
                found.is_some()
            });
            if !has_found {
                self.record_failure(request);
            }
        }
        found.ok_or(AllocError::OutOfMemory)
    }

    #[doc(alias = "fallback_alloc")]
    #[cold]
    #[inline(never)]
    fn search_further(&self, request: &Request, first: NodeId, succeeds: &mut dyn FnMut(Source) -> bool) -> bool {
        let flags = request.flags;
        let state = self.allocator().state;
        let pages = request.need.size / P::PAGE_SIZE;
        if state.make_room(self, pages) && succeeds(Source::fallback(first, Reserve::None)) {
            return true;
        }
        let others = self.machine.around(first).filter(|_| !flags.contains(AllocFlags::THISNODE));
        if others.clone().any(|node| succeeds(Source::fallback(node, Reserve::None))) {
            return true;
        }
        let mut anywhere =
            |reserve| iter::once(first).chain(others.clone()).any(|node| succeeds(Source::fallback(node, reserve)));
        if flags.intersects(AllocFlags::ATOMIC | AllocFlags::MEMALLOC) {
            self.note(Event::Phrase("turned to the reserve"));
            let reserve = if flags.contains(AllocFlags::MEMALLOC) { Reserve::All } else { Reserve::Most };
            anywhere(reserve) || state.make_room_until(self, pages, &mut || anywhere(reserve))
        } else {
            let succeeds = &mut || anywhere(Reserve::None);
            state.make_room_until(self, pages, succeeds)
                || flags.may_reclaim() && self.reclaim(request.need.size, first, succeeds)
        }
    }

    /// Shrinks the caches, and then asks the shrinkers for ever more, until the request `succeeds`.
    fn reclaim(&self, size: usize, node: NodeId, succeeds: &mut dyn FnMut() -> bool) -> bool {
        let Ok(all) = self.machine.all_cpus() else { return false };
        if self.slab_state() < SlabState::Up || !self.machine.could_hold(size / P::PAGE_SIZE) {
            return false;
        }
        for round in 0..=SHRINK_ROUNDS {
            if round > 0 {
                let bytes = size.max(P::PAGE_SIZE).saturating_mul(1 << (round - 1));
                if self.shrinkers.call_each(&self.machine, ShrinkRequest { bytes, node: node.number() }) == 0 {
                    self.note(Event::Phrase("no shrinker freed anything"));
                    return false;
                }
                self.note(Event::Phrase("the shrinkers freed something"));
            }
            self.note(Event::Phrase("shrank every cache"));
            // The caller may hold a lock that a destructor takes.
            self.shrink_caches("reclaim", all, |cache| cache.owner.dtor.is_none());
            if succeeds() {
                return true;
            }
        }
        false
    }

    /// Keeps the figures of a request that has found no memory, and warns of it if that is safe.
    #[cold]
    fn record_failure(&self, request: &Request) {
        // The heap's own requests are part of another.
        if request.origin.is_heap() {
            return;
        }
        let flags = AllocFlags::from_bits_truncate(request.flags.bits());
        let shortage = Shortage { bytes: request.need.size, flags, pages: self.machine.pages_held() };
        self.machine.locked(&self.last_failure, |last| *last = Some(shortage));
        // A request without flags expects to fail, and a logger that needs our memory would not get any.
        let may_warn = flags.for_metadata() != AllocFlags::NOWAIT
            && !(self.config().logger_allocates && self.is_global.get())
            && log::Level::Warn <= log::STATIC_MAX_LEVEL;
        if keeps::<P>(Extras::DEBUGGING) && may_warn && self.out_of_memory.is_due(self.config().observer.now()) {
            self.warn_out_of_memory(shortage);
        }
    }

    #[doc(alias = "slab_out_of_memory")]
    fn warn_out_of_memory(&self, Shortage { bytes, pages, .. }: Shortage) {
        let mut largest = ArrayVec::<(Reverse<usize>, Name), 4>::new();
        for cache in self.caches() {
            if let held @ 1.. = cache.backend.pages(cache.context()) {
                let place = largest.partition_point(|&(other, _)| other <= Reverse(held));
                largest.insert(place, (Reverse(held), cache.name()));
                largest.truncate(3);
            }
        }
        let list = fmt::from_fn(|f| largest.iter().try_for_each(|(pages, name)| write!(f, ", {name} has {}", pages.0)));
        log::warn!("out of memory for {bytes} bytes: the heap holds {pages} pages{list}");
    }

    /// Warns of a request that says it may wait, though its caller may not.
    #[doc(alias = "might_alloc")]
    pub(super) fn warn_if_caller_may_not_wait(&self, request: &Request) {
        let observer = self.config().observer;
        let says_so = request.flags.may_reclaim() && !request.flags.intersects(AllocFlags::IMPLIED | AllocFlags::OWN);
        if says_so
            && !self.machine.platform.may_wait()
            && self.slab_state() == SlabState::Full
            && self.may_not_wait.is_due(observer.now())
        {
            let site = Site::new(request.origin, observer);
            log::warn!("a KERNEL allocation may wait, but its caller may not: {site}");
        }
    }
}

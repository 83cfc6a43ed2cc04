//! Looking for memory ever further afield: other nodes, the reserve, and what can be freed.

#![deny(unsafe_code)]

use core::cmp::Reverse;
use core::time::Duration;
use core::{fmt, iter};

use arrayvec::ArrayVec;

use super::Heap;
use super::alloc::Request;
use crate::api::error::{AllocError, Error};
use crate::api::flags::{AllocFlags, Extras};
use crate::api::info::SlabState;
use crate::api::platform::{Platform, keeps};
use crate::api::shrinker::ShrinkRequest;
use crate::api::site::Site;
use crate::api::spec::Name;
use crate::api::step::Event;
use crate::backend::contract::{Backend, Role, Upkeep};
use crate::raw::cpu::AllCpus;
use crate::raw::pages::{Reserve, Source};
use crate::raw::topology::NodeId;

/// How many times the shrinkers are called for one request, while they still free something.
const SHRINK_ROUNDS: u32 = 16;

impl<P: Platform, B: Backend> Heap<P, B> {
    /// [Shrinks](crate::KmemCache::shrink) every cache. It calls no [`Shrinker`](crate::Shrinker).
    pub fn shrink(&self) -> Result<(), Error> {
        self.machine.all_cpus().map(|all| self.shrink_all("shrink", all))
    }

    /// Takes back the objects and pages that are kept for a CPU which has stopped using the heap.
    /// Call it on another CPU. Nothing has to be called when the CPU comes back. [`Sheaves`](crate::Sheaves)
    /// and [`Tuned`](crate::Tuned) also empty the barns and every CPU's hoard.
    #[doc(alias("slub_cpu_dead", "slab_dead_cpu", "hotplug"))]
    pub fn take_offline(&self, cpu: usize) -> Result<(), Error> {
        if cpu >= self.machine.topology().cpus {
            return Err(Error::BadCpu(cpu));
        }
        let all = self.machine.all_cpus()?;
        self.caches().for_each(|cache| cache.upkeep("offline", || cache.backend.empty_cpu(cache.watched(), all, cpu)));
        self.machine.masked(|_| self.platform().drain_cpu(cpu));
        Ok(())
    }

    /// The calling CPU's part of a round of reaping, on an allocator that has a reaper. Call it on
    /// each CPU every 2 seconds, outside interrupt handlers, with the time since boot.
    #[doc(alias = "cache_reap")]
    pub fn reap(&self, now: Duration) -> Result<(), Error> {
        self.caches().try_for_each(|cache| cache.upkeep("reap", || cache.backend.reap(cache.watched(), now)))
    }

    /// Newest first, since a cache gives its own structures back to older ones.
    fn shrink_all(&self, verb: &'static str, all: AllCpus) {
        self.caches().for_each(|cache| cache.upkeep(verb, || cache.backend.shrink(cache.watched(), all)));
        // Sheaves come from any of kmalloc's caches, the newer ones too.
        let classes = self.caches().filter(|cache| matches!(cache.role, Role::Kmalloc | Role::Nodes));
        classes.for_each(|cache| cache.backend.release_empty_slabs(cache.watched()));
    }

    /// Tries `attempt` on each source that the request allows, from the best on.
    #[inline(always)]
    pub(super) fn search<T>(&self, request: &Request, attempt: &impl Fn(Source) -> Option<T>) -> Result<T, AllocError> {
        let node = match request.node {
            None => self.machine.local_node(),
            Some(number) => self.machine.topology().node(number).ok_or(AllocError::BadNode)?,
        };
        let mut found = attempt(Source::on(node));
        if found.is_none() {
            self.search_further(request, node, &mut |source| {
                found = attempt(source);
                found.is_some()
            });
        }
        found.ok_or(AllocError::OutOfMemory)
    }

    #[doc(alias = "fallback_alloc")]
    #[cold]
    #[inline(never)]
    fn search_further(&self, request: &Request, first: NodeId, succeeds: &mut dyn FnMut(Source) -> bool) {
        let flags = request.flags;
        if B::Cache::<P>::HOARDS && self.could_hold(request.need.size / P::PAGE_SIZE) {
            self.call_hoards_in(0);
            if succeeds(Source::fallback(first, Reserve::None)) {
                return;
            }
        }
        let others = self.machine.around(first).filter(|_| !flags.contains(AllocFlags::THISNODE));
        if others.clone().any(|node| succeeds(Source::fallback(node, Reserve::None))) {
            return;
        }
        let mut anywhere =
            |reserve| iter::once(first).chain(others.clone()).any(|node| succeeds(Source::fallback(node, reserve)));
        let found = if flags.intersects(AllocFlags::ATOMIC | AllocFlags::MEMALLOC) {
            self.tell(Event::Phrase("turned to the reserve"));
            anywhere(if flags.contains(AllocFlags::MEMALLOC) { Reserve::All } else { Reserve::Most })
        } else {
            flags.may_reclaim() && self.reclaim(request.need.size, first, &mut || anywhere(Reserve::None))
        };
        if !found && keeps::<P>(Extras::DEBUGGING) {
            self.warn_out_of_memory(request);
        }
    }

    /// Whether the machine has so many pages at all. Nothing is disturbed for a request that wants more.
    pub(super) fn could_hold(&self, pages: usize) -> bool {
        pages <= self.machine.pages_in_all()
    }

    /// Shrinks the caches, and then asks the shrinkers for ever more, until the request `succeeds`.
    fn reclaim(&self, size: usize, node: NodeId, succeeds: &mut dyn FnMut() -> bool) -> bool {
        let Ok(all) = self.machine.all_cpus() else { return false };
        if self.state() < SlabState::Up || !self.could_hold(size / P::PAGE_SIZE) {
            return false;
        }
        let mut shrink_and_retry = || {
            self.tell(Event::Phrase("shrank every cache"));
            self.shrink_all("reclaim", all);
            succeeds()
        };
        let wanted = |round: u32| ShrinkRequest {
            bytes: size.max(P::PAGE_SIZE).saturating_mul(1 << round),
            node: node.number(),
        };
        let is_fruitful = |round: &u32| {
            let freed = self.call_shrinkers(wanted(*round));
            self.tell(Event::Phrase(if freed > 0 {
                "the shrinkers freed something"
            } else {
                "no shrinker freed anything"
            }));
            freed > 0
        };
        let mut fruitful_rounds = (0..SHRINK_ROUNDS).take_while(is_fruitful);
        shrink_and_retry() || fruitful_rounds.any(|_| shrink_and_retry())
    }

    #[doc(alias = "slab_out_of_memory")]
    fn warn_out_of_memory(&self, request: &Request) {
        // A request without flags expects to fail, and the heap's own are part of another.
        let is_news = request.flags.for_metadata() != AllocFlags::NOWAIT && !request.origin.is_heap();
        if !is_news
            || log::Level::Warn > log::STATIC_MAX_LEVEL
            || !self.out_of_memory.is_due(self.config().observer.now())
        {
            return;
        }
        let mut largest = ArrayVec::<(Reverse<usize>, Name), 4>::new();
        for info in self.caches().map(|cache| cache.info()).filter(|info| info.pages > 0) {
            let place = largest.partition_point(|&(pages, _)| pages <= Reverse(info.pages));
            largest.insert(place, (Reverse(info.pages), info.name));
            largest.truncate(3);
        }
        let list = fmt::from_fn(|f| largest.iter().try_for_each(|(pages, name)| write!(f, ", {name} has {}", pages.0)));
        log::warn!("out of memory for {} bytes: the heap holds {} pages{list}", request.need.size, self.pages());
    }

    /// Warns of a request that says it may wait, though its caller may not.
    #[doc(alias = "might_alloc")]
    pub(super) fn warn_if_caller_may_not_wait(&self, request: &Request) {
        let observer = self.config().observer;
        let says_so = request.flags.may_reclaim() && !request.flags.intersects(AllocFlags::IMPLIED | AllocFlags::OWN);
        if says_so
            && !self.platform().may_wait()
            && self.state() == SlabState::Full
            && self.may_not_wait.is_due(observer.now())
        {
            let site = Site::new(request.origin, observer);
            log::warn!("a KERNEL allocation may wait, but its caller may not: {site}");
        }
    }
}

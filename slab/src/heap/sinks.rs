//! The three ways in which a back end is watched, from the cheapest to the most thorough.
//!
//! | Sink | For a cache that has |
//! |---|---|
//! | [`Quiet`] | No hook |
//! | [`Cheap`] | Only those that a fast path of their own can serve |
//! | The cache itself | Any |

use core::marker::PhantomData;
use core::sync::atomic::AtomicBool;

use super::cache::KmemCache;
use super::counters::Counters;
use crate::api::flags::Extras;
use crate::api::platform::{Platform, keeps};
use crate::api::site::Origin;
use crate::api::step::Event;
use crate::backend::context::{Context, Quiet, Sink};
use crate::backend::contract::Backend;
use crate::backend::hooks::{HookWord, Hooks};
use crate::debug::checker::Guarded;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::Cpu;
use crate::raw::slot::OwnRow;

/// What a back end is about to be asked to do.
#[derive(Clone, Copy)]
pub(super) enum Path {
    /// To take from the CPU's stock.
    Take,
    /// To allocate by any means.
    Refill,
    Free,
}

/// The hooks that one call has to be told of, read once at its start.
#[derive(Clone, Copy)]
pub(super) struct Seen(Hooks);

impl Seen {
    #[inline(always)]
    pub(super) fn on(path: Path, word: &HookWord) -> Self {
        Self(match path {
            Path::Take => word.on_alloc(),
            Path::Refill => word.on_alloc() | word.on_free().difference(Hooks::INIT_ON_FREE),
            Path::Free => word.on_free(),
        })
    }

    #[inline(always)]
    pub(super) fn hooks(self) -> Hooks {
        self.0
    }
}

/// The cheap hooks that a copy of a fast path is built for.
pub(super) trait HookSet: Send + Sync + Copy {
    /// The very hooks, so that the copy need not test any; or none, if it tests each.
    const EXACTLY: Option<Hooks>;

    /// Whether the copy will do for these hooks. One that a platform leaves out is not linked.
    #[inline(always)]
    fn fits<P: Platform>(hooks: Hooks) -> bool {
        match Self::EXACTLY {
            Some(exactly) => exactly.on::<P>() == exactly && hooks == exactly,
            None => !Hooks::CHEAP.on::<P>().is_empty() && Hooks::CHEAP.contains(hooks),
        }
    }
}

/// Any of the [cheap](Hooks::CHEAP) hooks.
#[derive(Clone, Copy)]
pub(super) struct AnyCheap;

impl HookSet for AnyCheap {
    const EXACTLY: Option<Hooks> = None;
}

/// Just the hooks that have these bits.
#[derive(Clone, Copy)]
pub(super) struct Exactly<const BITS: usize>;

impl<const BITS: usize> HookSet for Exactly<BITS> {
    const EXACTLY: Option<Hooks> = Some(Hooks::from_bits_retain(BITS).intersection(Hooks::CHEAP));
}

pub(super) type Counted = Exactly<{ Hooks::STATISTICS.bits() }>;
pub(super) type Hardened = Exactly<{ Hooks::HARDEN.bits() }>;
pub(super) type HardenedAndZeroed = Exactly<{ Hooks::HARDEN.union(Hooks::INIT_ON_ALLOC).bits() }>;
pub(super) type OnSeveralNodes = Exactly<{ Hooks::NUMA.bits() }>;

/// Whether a call has been served by the CPU's stock. It lives in a register.
#[derive(Default)]
pub(super) struct Hit(AtomicBool);

/// Watches one call to a fast path.
///
/// Invariant: `H` [fits](HookSet::fits) `hooks`, which are all that the call has to be told of.
pub(super) struct Cheap<'a, P: Platform, B: Backend, H> {
    cache: &'a KmemCache<P, B>,
    hooks: Hooks,
    /// The cache's, if it is counted.
    counters: Option<&'a Counters<P, B>>,
    hit: &'a Hit,
    _set: PhantomData<H>,
}

impl<P: Platform, B: Backend, H> Clone for Cheap<'_, P, B, H> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P: Platform, B: Backend, H> Copy for Cheap<'_, P, B, H> {}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    #[inline(always)]
    pub(super) fn hooks_on(&self, path: Path) -> Seen {
        Seen::on(path, &self.owner.hooks)
    }

    /// The context for a call that none of the cache's hooks concerns.
    #[inline(always)]
    pub(super) fn quiet(&self, Seen(hooks): Seen) -> Option<Context<'_, P, Quiet>> {
        hooks.is_empty().then(|| self.context(Quiet))
    }

    /// The same for a back end's slow paths. Where there is next to nothing to watch for, a quiet
    /// copy of those would save no time, so none is built.
    #[inline(always)]
    pub(super) fn quiet_ladder(&self, seen: Seen) -> Option<Context<'_, P, Quiet>> {
        self.quiet(seen).filter(|_| keeps::<P>(Extras::DEBUGGING))
    }

    /// The context for a call whose hooks `H` fits.
    #[inline(always)]
    pub(super) fn cheap<'a, H: HookSet>(
        &'a self,
        Seen(hooks): Seen,
        hit: &'a Hit,
    ) -> Option<Context<'a, P, Cheap<'a, P, B, H>>> {
        if !H::fits::<P>(hooks) {
            return None;
        }
        let is_counted = H::EXACTLY.unwrap_or(hooks).intersects(Hooks::STATISTICS.on::<P>());
        // SAFETY: a cache has that hook only if its heap keeps statistics, and then it has counters.
        let counters = is_counted.then(|| unsafe { self.counters.unwrap_unchecked() });
        Some(self.context(Cheap { cache: self, hooks, counters, hit, _set: PhantomData }))
    }

    /// The context for any call.
    #[inline(always)]
    pub(crate) fn watched(&self) -> Context<'_, P, &Self> {
        self.context(self)
    }

    #[inline(always)]
    fn context<S: Sink>(&self, sink: S) -> Context<'_, P, S> {
        // SAFETY: the owner is ours. The sinks of `quiet` and `cheap` have every hook that was seen, and
        // that of `watched` reads the hooks itself.
        unsafe { Context::new(&self.owner, sink) }
    }

    #[cold]
    #[inline(never)]
    fn count_and_tell(&self, &event: &Event) {
        self.counters.inspect(|counters| counters.record(event));
        self.heap.tell(event);
    }
}

impl<P: Platform, B: Backend, H: HookSet> Sink for Cheap<'_, P, B, H> {
    #[inline(always)]
    fn has(self, hooks: Hooks) -> bool {
        H::EXACTLY.unwrap_or(self.hooks).intersects(hooks & Hooks::CHEAP)
    }

    /// Where objects are counted at calls, a hit waits for the end of its call, so that one addition
    /// can count both.
    #[inline(always)]
    fn note(self, event: Event) {
        let Some(counters) = self.counters else { return };
        let Hit(hit) = self.hit;
        match event {
            Event::AllocHit { .. } | Event::FreeHit { .. } if !Counters::<P, B>::AT_SLABS => hit.set(true),
            Event::Allocated if hit.get() => counters.allocated_by_hit(),
            Event::Freed if hit.get() => counters.freed_by_hit(),
            _ => counters.record(event),
        }
    }

    #[inline(always)]
    fn note_on<Q: 'static>(self, cpu: Cpu<Q>, event: Event) {
        match self.counters.zip(cpu.of_platform()) {
            Some((counters, cpu)) if Counters::<P, B>::AT_SLABS => counters.record_on(cpu, event),
            _ => self.note(event),
        }
    }

    fn damaged_list(self, address: usize) {
        self.cache.damaged_list.set(address);
    }
}

impl<P: Platform, B: Backend> Sink for &KmemCache<P, B> {
    #[inline(always)]
    fn has(self, hooks: Hooks) -> bool {
        KmemCache::has(self, hooks)
    }

    #[inline(always)]
    fn note(self, event: Event) {
        if self.has(Hooks::STATISTICS | Hooks::STEPS) {
            core::hint::cold_path();
            // A copy, so that the event is put in memory only on this path.
            self.count_and_tell(&{ event });
        }
    }

    fn damaged_list(self, address: usize) {
        self.damaged_list.set(address);
    }

    fn made(self, slots: &mut OwnRow, room: usize) {
        self.checker.each_own::<P>(slots, room, |object| object.prepare());
    }

    fn releasing(self, slots: &mut OwnRow) {
        let validate =
            |object: Guarded| object.validate().into_iter().for_each(|finding| self.report(finding, Origin::Heap));
        self.checker.each_own::<P>(slots, self.object_size(), validate);
    }
}

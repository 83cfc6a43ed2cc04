//! The reasons for leaving the quiet path, which tests them all at once.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::api::flags::Extras;
use crate::api::platform::{Cpus, keeps};

bitflags::bitflags! {
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub(crate) struct Hooks: usize {
        /// There are several nodes, and a free has to mind which one its object is of.
        const NUMA = 1;
        const INIT_ON_ALLOC = 1 << 1;
        const STATISTICS = 1 << 2;
        /// Some allocations are sampled for the profile.
        const PROFILE = 1 << 3;
        /// Some allocations are sampled, to go between guard pages.
        const GUARD = 1 << 4;
        const INIT_ON_FREE = 1 << 5;
        /// Free lists are shuffled, hidden and checked.
        const HARDEN = 1 << 6;
        /// Slots have guards, so every slab stays on a list where it can be inspected, and no free
        /// list is trusted.
        const CHECKED = 1 << 7;
        /// The observer is told of each step.
        const STEPS = 1 << 8;
        /// The log is told of each call.
        const LOG = 1 << 9;
        /// Allocations are made to fail.
        const FAIL = 1 << 10;
        const ACCOUNT = 1 << 11;
        /// The back end runs a constructor and a destructor for each object.
        const CONSTRUCT = 1 << 12;
        /// This is no cache at all, but the owner of a heap's large blocks.
        const LARGE = 1 << 13;
        /// These bits count reserve slabs and charged objects, because of which each free has to
        /// look at its page. In most caches there are none.
        const RESERVE_OR_CHARGED = !0 << 14;
    }
}

impl Hooks {
    /// Those who are told of each step.
    pub(crate) const LISTENERS: Self = Self::STATISTICS.union(Self::STEPS);

    /// Those who ask the sampler.
    pub(crate) const SAMPLED: Self = Self::PROFILE.union(Self::GUARD);

    /// The options that real systems run with. For nearly every call they need no more than the CPU's stock can do.
    /// They have the lowest bits, so that one comparison tells whether any other is set.
    pub(crate) const CHEAP: Self = Self::NUMA
        .union(Self::HARDEN)
        .union(Self::STATISTICS)
        .union(Self::INIT_ON_ALLOC)
        .union(Self::INIT_ON_FREE)
        .union(Self::SAMPLED);

    /// Those of these hooks that can be set at all on a platform. The code for the rest is not linked.
    #[inline(always)]
    pub(crate) fn on<P: Cpus>(self) -> Self {
        let possible = const {
            let debugging = Self::STATISTICS.union(Self::CHECKED).union(Self::STEPS).union(Self::LOG).union(Self::FAIL);
            let hardening = Self::HARDEN.union(Self::INIT_ON_ALLOC).union(Self::INIT_ON_FREE);
            Self::all()
                .difference(debugging.union(Self::SAMPLED).left_out::<P>(Extras::DEBUGGING))
                .difference(hardening.left_out::<P>(Extras::HARDENING))
                .difference(Self::NUMA.left_out::<P>(Extras::NUMA))
                .difference(Self::ACCOUNT.left_out::<P>(Extras::ACCOUNTING))
        };
        self & possible
    }

    const fn left_out<P: Cpus>(self, extra: Extras) -> Self {
        if keeps::<P>(extra) { Self::empty() } else { self }
    }
}

/// A cache's hooks, as an allocation from the CPU's stock sees them and as a free does. So a hook that
/// concerns only one of the two leaves the other quiet. The owner that a page names starts with this.
#[repr(C)]
pub(crate) struct HookWord {
    /// All but [`Hooks::INIT_ON_ALLOC`].
    on_free: AtomicUsize,
    /// All that can matter to an object taken from a CPU's stock.
    on_alloc: AtomicUsize,
}

impl HookWord {
    const ONE_RESERVE_OR_CHARGED: usize = 1 << Hooks::RESERVE_OR_CHARGED.bits().trailing_zeros();

    /// The fast path of an allocation need not be told of `free_only`.
    pub(crate) const fn new(hooks: Hooks, free_only: Hooks) -> Self {
        let on_free = hooks.difference(Hooks::INIT_ON_ALLOC);
        let on_alloc = hooks.difference(free_only).difference(Hooks::INIT_ON_FREE);
        Self { on_free: AtomicUsize::new(on_free.bits()), on_alloc: AtomicUsize::new(on_alloc.bits()) }
    }

    #[inline]
    pub(crate) fn on_free(&self) -> Hooks {
        Hooks::from_bits_retain(self.on_free.load(Relaxed))
    }

    #[inline]
    pub(crate) fn on_alloc(&self) -> Hooks {
        Hooks::from_bits_retain(self.on_alloc.load(Relaxed))
    }

    #[inline]
    pub(crate) fn all(&self) -> Hooks {
        self.on_free() | self.on_alloc()
    }

    /// Turns a hook that comes and goes on or off.
    pub(crate) fn switch(&self, hook: Hooks, on: bool) {
        for word in [&self.on_free, &self.on_alloc] {
            _ = if on { word.fetch_or(hook.bits(), Relaxed) } else { word.fetch_and(!hook.bits(), Relaxed) };
        }
    }

    /// Counts one more reserve slab or charged object.
    pub(crate) fn add_reserve_or_charged(&self) {
        self.change_count(|word| word + Self::ONE_RESERVE_OR_CHARGED);
    }

    pub(crate) fn remove_reserve_or_charged(&self) {
        self.change_count(|word| word - Self::ONE_RESERVE_OR_CHARGED);
    }

    /// A count that reaches its limit, which in 32 bits is about 260,000, stays there. If it went
    /// round to 0, frees would leave their charges behind in pages that others get next.
    fn change_count(&self, change: fn(usize) -> usize) {
        let is_stuck = |word| Hooks::from_bits_retain(word).contains(Hooks::RESERVE_OR_CHARGED);
        _ = self.on_free.fetch_update(Relaxed, Relaxed, |word| (!is_stuck(word)).then(|| change(word)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_count_of_reserve_slabs_and_charges_never_wraps_round_to_none() {
        let word = HookWord::new(Hooks::RESERVE_OR_CHARGED, Hooks::empty());
        word.add_reserve_or_charged();
        assert!(word.all().intersects(Hooks::RESERVE_OR_CHARGED));
        word.remove_reserve_or_charged();
        assert!(word.on_free() == Hooks::RESERVE_OR_CHARGED);
    }
}

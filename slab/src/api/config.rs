//! The settings that a heap starts with, and the hooks through which it is watched.

use core::fmt;
use core::time::Duration;

use super::error::Error;
use super::flags::{CacheFlags, Extras};
use super::guard::GuardPages;
use super::platform::{Cpus, finds_bugs, keeps};
use super::report::Report;
use super::step::Step;
use super::unwind::no_unwind;

/// A heap's settings. Start from [`Config::new`], and change the fields that you need.
///
/// ```
/// let mut config = flagstone_slab::Config::new();
/// config.merge = true;
/// ```
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Config {
    /// Whether compatible caches share their slabs, as in Linux. That saves memory, but they then
    /// share their figures too, and a leak in one is blamed on the last to be destroyed.
    #[doc(alias = "slab_nomerge")]
    pub merge: bool,
    /// Whether SLAB batches frees to other nodes in alien arrays. On by default.
    #[doc(alias = "noaliencache")]
    pub alien_arrays: bool,
    /// The order at which SLAB stops trying to waste less: by default 1, or 0 up to 32 MiB.
    pub slab_max_order: Option<u8>,
    /// The lowest order of SLUB's slabs: 0 by default.
    pub slub_min_order: u8,
    /// The highest order that SLUB prefers: 3 by default.
    pub slub_max_order: u8,
    /// How many objects SLUB wants in a slab. The default, 0, derives it from the CPU count.
    pub slub_min_objects: usize,
    /// Whether every object is zeroed when it is allocated.
    pub init_on_alloc: bool,
    /// Whether every object is zeroed when it is freed.
    pub init_on_free: bool,
    /// Whether caches keep [`Statistics`](crate::Statistics).
    pub statistics: bool,
    /// A random seed, which turns on encoded links, shuffled slabs and a check for double frees.
    pub harden: Option<u64>,
    /// Checks, out of [`CacheFlags::DEBUG`], for every cache that no rule names, and for large blocks.
    pub debug: CacheFlags,
    /// Names, each with the checks, [`TRACE`](CacheFlags::TRACE) or [`FAILSLAB`](CacheFlags::FAILSLAB)
    /// for those caches. Names are separated by commas, and may have `*` and `?` in them. The first
    /// rule that names a cache decides for it. The name of a kmalloc class of Linux's stands for
    /// whichever classes serve its sizes here.
    #[doc(alias = "slab_debug")]
    pub debug_rules: &'static [(&'static str, CacheFlags)],
    /// Whether a cache does without the checks that these settings ask for, where they would
    /// raise the order of the smallest slab that holds one object.
    pub debug_keeps_order: bool,
    /// Unless it is 0, one allocation in about so many bytes is sampled, from which
    /// [`Heap::leaks`](crate::Heap::leaks) estimates who holds the memory. 512 KiB is cheap enough to leave on.
    #[doc(alias = "slab_profile")]
    pub profile: usize,
    /// Whether some objects go between guard pages, and which.
    pub guard: Option<GuardPages>,
    /// How many bytes an arena over a source may keep idle: 8 MiB by default. A quarter of them is for
    /// [`Tuned`](crate::Tuned)'s hoards, and the rest for pieces in which every page is free.
    pub idle_bytes: usize,
    /// It may instead keep this share of the bytes in its slabs and large blocks, if that is more: 12 by default.
    pub idle_percent: u8,
    /// Whether each step of the bootstrap goes to the `log` crate.
    pub log_bootstrap: bool,
    /// Whether the logger may allocate. If so, a heap that is the global allocator does not warn it
    /// of being out of memory, which it could not survive. That is assumed by default.
    pub logger_allocates: bool,
    /// Who is told of bugs and steps.
    pub observer: &'static dyn Observer,
}

impl Config {
    /// Linux's defaults, except that caches do not merge.
    pub const fn new() -> Self {
        Self {
            merge: false,
            alien_arrays: true,
            slab_max_order: None,
            slub_min_order: 0,
            slub_max_order: 3,
            slub_min_objects: 0,
            init_on_alloc: false,
            init_on_free: false,
            statistics: false,
            harden: None,
            debug: CacheFlags::empty(),
            debug_rules: &[],
            debug_keeps_order: false,
            profile: 0,
            guard: None,
            idle_bytes: 8 << 20,
            idle_percent: 12,
            log_bootstrap: false,
            logger_allocates: true,
            observer: &Logger,
        }
    }

    /// The defaults for a platform. A heap that can find no bug links no code to report one.
    pub(crate) const fn default_for<P: Cpus>() -> Self {
        if finds_bugs::<P>() { Self::new() } else { Self { observer: &Silent, ..Self::new() } }
    }

    /// Refuses settings that need what the heap is built without.
    pub(crate) fn check<P: Cpus>(&self) -> Result<(), Error> {
        let has_checks = !self.debug.is_empty() || !self.debug_rules.is_empty() || self.guard_pages().is_some();
        if !keeps::<P>(Extras::DEBUGGING) && (has_checks || self.statistics || self.profile > 0) {
            return Err(Error::Unsupported("this build", "debugging"));
        }
        if !keeps::<P>(Extras::HARDENING) && (self.harden.is_some() || self.init_on_alloc || self.init_on_free) {
            return Err(Error::Unsupported("this build", "hardening"));
        }
        Ok(())
    }

    /// The part of the idle bytes that a back end may keep in free objects, beyond its CPUs' stocks.
    pub(crate) fn idle_in_objects(&self) -> usize {
        self.idle_bytes / 4
    }

    /// The rest, for a heap that holds so many bytes.
    #[cfg(feature = "buddy")]
    pub(crate) fn idle_in_pages(&self, held: usize) -> usize {
        self.idle_bytes.max((held / 100).saturating_mul(self.idle_percent.into())) - self.idle_in_objects()
    }

    /// Whether SLUB's links must lie after the objects: a double free is zeroed before hardening
    /// catches it, and that must not take its link with it.
    pub(crate) fn keeps_links_from_zeroing(&self) -> bool {
        self.harden.is_some() && self.init_on_free
    }

    /// The checks that these settings turn on for the cache that `is_called` some patterns.
    pub(crate) fn debug_for(&self, is_called: impl Fn(&str) -> bool) -> CacheFlags {
        let rule = self.debug_rules.iter().find(|(patterns, _)| patterns.split(',').any(&is_called));
        let flags = rule.map_or(self.debug, |&(_, flags)| flags);
        flags & (CacheFlags::DEBUG | CacheFlags::TRACE | CacheFlags::FAILSLAB)
    }

    /// The settings for guard pages, if any object is to get them.
    pub(crate) fn guard_pages(&self) -> Option<GuardPages> {
        self.guard.filter(|guard| guard.one_in > 0 && guard.objects > 0)
    }

    /// Whether what has these checks is sampled for the profile. If it stores users, there is no need.
    pub(crate) fn profiles(&self, checks: CacheFlags) -> bool {
        self.profile > 0 && !checks.contains(CacheFlags::STORE_USER)
    }

    /// All that these settings turn on, for one cache or another.
    pub(crate) fn debug_for_any(&self) -> CacheFlags {
        self.debug_rules.iter().fold(self.debug, |all, &(_, flags)| all | flags)
    }
}

impl Default for Config {
    fn default() -> Self {
        Self::new()
    }
}

/// Which allocations fail with [`AllocError::Injected`](crate::AllocError::Injected). The heap's own never do.
#[doc(alias = "failslab")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Failures {
    /// None.
    Off,
    /// The one with this number, counting from 1.
    Nth(usize),
    /// A share of them, chosen at random.
    Share {
        /// How many in a hundred.
        percent: u8,
        /// The same seed gives the same choices.
        seed: u64,
    },
}

/// Watches a heap. If one of its methods panics, the call that it was part of may leak memory, but the
/// heap stays sound.
pub trait Observer: Sync {
    /// A heap bug has been found, and the object set aside. No lock is held.
    ///
    /// By default the report goes to the `log` crate. If no logger takes errors and the bug would
    /// otherwise be lost, the program ends with the report, by a panic that cannot be caught.
    fn report(&self, report: &Report) {
        if log::log_enabled!(log::Level::Error) {
            log::error!("{report}");
        } else if !report.is_known_to_caller {
            no_unwind(|| panic!("{report}"));
        }
    }

    /// A step of an allocation or free, while [tracing](crate::Heap::set_tracing) is on. It comes in
    /// the middle of that work, so it must not use the heap, and a panic here ends the program.
    fn step(&self, _step: Step) {}

    /// The time since boot, for the records of debugged objects and to space out warnings.
    /// While it is zero, warnings are spaced out by their count instead.
    fn now(&self) -> Duration {
        Duration::ZERO
    }

    /// The address of the code that called the global allocator, which Rust does not pass on.
    fn caller(&self) -> Option<usize> {
        None
    }

    /// Names the function around an address that [`caller`](Self::caller) gave.
    fn symbolize(&self, address: usize, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "code at {address:#x}")
    }
}

struct Logger;

impl Observer for Logger {}

/// Links none of the code that formats reports.
struct Silent;

impl Observer for Silent {
    fn report(&self, _: &Report) {}

    fn symbolize(&self, _: usize, _: &mut fmt::Formatter) -> fmt::Result {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::spec::Name;

    #[test]
    fn the_first_rule_that_names_a_cache_decides_for_it() {
        let debug_rules = const { &[("zs_*", CacheFlags::empty()), ("dentry,z*", CacheFlags::TRACE)] };
        let config = Config { debug: CacheFlags::RED_ZONE, debug_rules, ..Config::new() };
        let chosen =
            ["zs_handle", "zram", "inode"].map(|name| config.debug_for(|glob| Name::made_of(&[name]).matches(glob)));
        assert_eq!(chosen, [CacheFlags::empty(), CacheFlags::TRACE, CacheFlags::RED_ZONE]);
    }
}

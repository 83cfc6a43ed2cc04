//! The settings that a heap starts with, and the hooks through which it is watched.

use core::fmt;
use core::time::Duration;

use super::error::Error;
use super::flags::{CacheFlags, Extras};
use super::platform::{Cpus, keeps};
use super::report::Report;
use super::step::Step;

/// A heap's settings. Start from [`Config::new`], and change the fields that you need.
///
/// ```
/// let mut config = flagstone_slab::Config::new();
/// config.merge = false;
/// ```
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Config {
    /// Whether compatible caches share their slabs. On by default.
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
    /// Checks, out of [`CacheFlags::DEBUG`], for the caches that `debug_caches` names.
    pub debug: CacheFlags,
    /// Patterns with `*` and `?`, separated by commas. The default is `*`.
    pub debug_caches: &'static str,
    /// Patterns as in `debug_caches`, each with the checks, [`TRACE`](CacheFlags::TRACE) or
    /// [`FAILSLAB`](CacheFlags::FAILSLAB) for the caches that it names. The first rule that names a
    /// cache decides for it, and `debug` decides for the rest.
    #[doc(alias = "slab_debug")]
    pub debug_rules: &'static [(&'static str, CacheFlags)],
    /// Whether a cache does without the checks that these settings ask for, where they would
    /// raise the order of the smallest slab that holds one object.
    pub debug_keeps_order: bool,
    /// Whether each step of the bootstrap goes to the `log` crate.
    pub log_bootstrap: bool,
    /// Who is told of bugs and steps. By default, bugs go to the `log` crate.
    pub observer: &'static dyn Observer,
}

impl Config {
    /// Linux's defaults.
    pub const fn new() -> Self {
        Self {
            merge: true,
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
            debug_caches: "*",
            debug_rules: &[],
            debug_keeps_order: false,
            log_bootstrap: false,
            observer: &Logger,
        }
    }

    /// The defaults for a platform. Without debugging, nothing goes to the log.
    pub(crate) const fn default_for<P: Cpus>() -> Self {
        if keeps::<P>(Extras::DEBUGGING) { Self::new() } else { Self { observer: &Silent, ..Self::new() } }
    }

    /// Refuses settings that need what the heap is built without.
    pub(crate) fn check<P: Cpus>(&self) -> Result<(), Error> {
        if !keeps::<P>(Extras::DEBUGGING) && (self.statistics || !self.debug.is_empty() || !self.debug_rules.is_empty())
        {
            return Err(Error::Unsupported("this build", "debugging"));
        }
        if !keeps::<P>(Extras::HARDENING) && (self.harden.is_some() || self.init_on_alloc || self.init_on_free) {
            return Err(Error::Unsupported("this build", "hardening"));
        }
        Ok(())
    }

    /// Whether SLUB's links must lie after the objects: a double free is zeroed before hardening
    /// catches it, and that must not take its link with it.
    pub(crate) fn keeps_links_from_zeroing(&self) -> bool {
        self.harden.is_some() && self.init_on_free
    }

    /// The checks that these settings turn on for a cache.
    pub(crate) fn debug_for(&self, name: &str) -> CacheFlags {
        let names = |globs: &str| globs.split(',').any(|glob| matches(glob.as_bytes(), name.as_bytes()));
        let mut rules = self.debug_rules.iter().copied().chain([(self.debug_caches, self.debug)]);
        let flags = rules.find(|&(globs, _)| names(globs)).map_or(CacheFlags::empty(), |(_, flags)| flags);
        flags & (CacheFlags::DEBUG | CacheFlags::TRACE | CacheFlags::FAILSLAB)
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

/// Watches a heap. Only [`report`](Self::report) may use the heap, or unwind (which under
/// the global allocator aborts): the other methods can be called with its locks held.
pub trait Observer: Sync {
    /// A heap bug has been found, and the object set aside.
    fn report(&self, report: &Report) {
        log::error!("{report}");
    }

    /// A step of an allocation or free, while [tracing](crate::Heap::set_tracing) is on.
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

/// Matches a glob. After a mismatch, only the last `*` need take one more byte.
fn matches(mut glob: &[u8], mut name: &[u8]) -> bool {
    let mut after_star = None;
    while let [byte, rest_of_name @ ..] = name {
        (glob, name) = match (glob, after_star) {
            ([b'*', rest @ ..], _) => *after_star.insert((rest, name)),
            ([wanted, rest @ ..], _) if *wanted == b'?' || wanted == byte => (rest, rest_of_name),
            (_, Some((rest, from))) => *after_star.insert((rest, &from[1..])),
            (_, None) => return false,
        };
    }
    glob.iter().all(|&byte| byte == b'*')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn globs_choose_the_caches_to_debug() {
        let chosen = |debug_caches, name| {
            let config = Config { debug: CacheFlags::POISON, debug_caches, ..Config::new() };
            config.debug_for(name) == CacheFlags::POISON
        };
        for glob in ["*", "kmalloc-64", "kmalloc-*", "*-6?", "dentry,k*l*4", "kmalloc-64**"] {
            assert!(chosen(glob, "kmalloc-64"), "{glob}");
        }
        for glob in ["", "kmalloc", "kmalloc-64?", "*-6", "dma-*", "k*x*4"] {
            assert!(!chosen(glob, "kmalloc-64"), "{glob}");
        }
    }

    #[test]
    fn the_first_rule_that_names_a_cache_decides_for_it() {
        let debug_rules = const { &[("zs_*", CacheFlags::empty()), ("dentry,z*", CacheFlags::TRACE)] };
        let config = Config { debug: CacheFlags::RED_ZONE, debug_rules, ..Config::new() };
        let chosen = ["zs_handle", "zram", "inode"].map(|name| config.debug_for(name));
        assert_eq!(chosen, [CacheFlags::empty(), CacheFlags::TRACE, CacheFlags::RED_ZONE]);
    }
}

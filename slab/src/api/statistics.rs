//! The counters that a cache keeps under [`Config::statistics`](crate::Config::statistics).

use core::fmt;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::step::Event;

macro_rules! counters {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// A cache's counters, with the names and meanings of Linux's SLAB. They display as
        /// `key=value` words.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Statistics {
            $($(#[$doc])* pub $name: usize,)*
        }

        #[derive(Default)]
        pub(crate) struct Counters {
            $($name: AtomicUsize,)*
        }

        impl Counters {
            pub(crate) fn read(&self) -> Statistics {
                Statistics { $($name: self.$name.load(Relaxed),)* }
            }
        }

        impl fmt::Display for Statistics {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                let fields = [$((stringify!($name), self.$name),)*];
                let mut words = fields.iter().enumerate();
                words.try_for_each(|(n, (key, value))| write!(f, "{}{key}={value}", if n == 0 { "" } else { " " }))
            }
        }
    };
}

counters! {
    /// Objects that are out of their slabs. On SLAB, that includes those parked in arrays.
    num_active,
    /// How many objects have ever left their slabs.
    num_allocations,
    /// The highest that `num_active` has been.
    high_mark,
    /// Slabs made.
    grown,
    /// Slabs that the reaper released or, on an allocator that has none, that were released.
    reaped,
    /// Allocations that failed.
    errors,
    /// The most empty slabs that a node has had after objects went back to it.
    max_freeable,
    /// Objects taken from another node than the CPU's.
    node_allocs,
    /// Objects freed away from their home node.
    node_frees,
    /// How often an alien array was full.
    node_overflow,
    /// Allocations served from the CPU's own stock (on SLOB, from a page already held).
    allochit,
    /// Allocations that found it empty.
    allocmiss,
    /// Frees that went into the CPU's own stock (on SLOB, that left their page in use).
    freehit,
    /// Frees that could not.
    freemiss,
}

/// From when an object counts as active.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Counting {
    /// From when it leaves its slab, as in Linux's SLAB.
    AtSlabs,
    /// From when it is handed out.
    AtCalls,
}

impl Counters {
    #[inline(always)]
    pub(crate) fn record(&self, event: Event, counting: Counting) {
        let at_slabs = counting == Counting::AtSlabs;
        let counter = match event {
            Event::FromSlabs { count } if at_slabs => return self.activate(count),
            Event::Allocated if !at_slabs => return self.activate(1),
            Event::ToSlabs { count, free_slabs } => {
                self.max_freeable.fetch_max(free_slabs, Relaxed);
                return self.deactivate(if at_slabs { count } else { 0 });
            }
            Event::Freed if !at_slabs => return self.deactivate(1),
            Event::AllocHit { .. } | Event::FirstFit { .. } => &self.allochit,
            Event::AllocMiss { .. } | Event::NoFit => &self.allocmiss,
            Event::FreeHit { .. } | Event::Coalesced { .. } => &self.freehit,
            Event::FreeMiss { .. } | Event::Emptied => &self.freemiss,
            Event::RemoteAlloc { .. } => &self.node_allocs,
            Event::RemoteFree { .. } => &self.node_frees,
            Event::AlienOverflow { .. } => &self.node_overflow,
            Event::Grew { .. } => &self.grown,
            Event::Reaped { count } => {
                self.reaped.fetch_add(count, Relaxed);
                return;
            }
            Event::Released if !at_slabs => &self.reaped,
            Event::Failed => &self.errors,
            _ => return,
        };
        counter.fetch_add(1, Relaxed);
    }

    #[inline(always)]
    fn activate(&self, count: usize) {
        self.num_allocations.fetch_add(count, Relaxed);
        let active = self.num_active.fetch_add(count, Relaxed) + count;
        if active > self.high_mark.load(Relaxed) {
            self.high_mark.fetch_max(active, Relaxed);
        }
    }

    #[inline(always)]
    fn deactivate(&self, count: usize) {
        self.num_active.fetch_sub(count, Relaxed);
    }
}

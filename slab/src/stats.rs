//! The counters that a cache keeps under [`Config::statistics`](crate::Config::statistics).

use core::fmt;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::event::Event;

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
    /// Slabs released.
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

impl Counters {
    /// `at_slabs` says whether objects count as active from when they leave their slabs, or only
    /// from when they are handed out.
    pub(crate) fn record(&self, event: Event, at_slabs: bool) {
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
            Event::Released => &self.reaped,
            Event::Failed => &self.errors,
            _ => return,
        };
        counter.fetch_add(1, Relaxed);
    }

    fn activate(&self, count: usize) {
        self.num_allocations.fetch_add(count, Relaxed);
        self.high_mark.fetch_max(self.num_active.fetch_add(count, Relaxed) + count, Relaxed);
    }

    fn deactivate(&self, count: usize) {
        self.num_active.fetch_sub(count, Relaxed);
    }
}

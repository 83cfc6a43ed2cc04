//! What a cache counts under [`Config::statistics`](crate::Config::statistics).

use core::fmt;

macro_rules! statistics {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// A cache's counters, with the names and meanings of Linux's SLAB. They display as
        /// `key=value` words.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Statistics {
            $($(#[$doc])* pub $name: usize,)*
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

statistics! {
    /// Objects that are out of their slabs. That includes those parked in arrays, sheaves and hoards.
    num_active,
    /// How many objects have ever left their slabs.
    num_allocations,
    /// The highest that `num_active` has been.
    high_mark,
    /// Slabs made.
    grown,
    /// Slabs released. On SLAB, as in Linux, only those that the reaper released.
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

/// How a cache has used the locks that its CPUs share: those of its nodes' lists and barns or, on SLOB,
/// that of the pages which its objects are in. Looking inside the cache takes them too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[doc(alias = "lock_stat")]
#[non_exhaustive]
pub struct LockCounts {
    /// How often one was taken.
    pub acquisitions: usize,
    /// How often another CPU had it, so that the taker had to wait.
    pub contentions: usize,
}

/// What an allocator's figures count.
#[derive(Clone, Copy)]
pub(crate) struct Counting {
    /// Whether an object is active from when it is handed out. Otherwise it is from when it leaves its
    /// slab, as in Linux's SLAB.
    pub(crate) at_calls: bool,
    /// Whether every slab that is released counts as reaped, and not only those of the reaper's.
    pub(crate) every_release: bool,
}

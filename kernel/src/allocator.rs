//! The allocators that the kernel has. This list is the only one: the boot, the monitor,
//! replay, the benchmark, the tests and `scripts/env.sh` all go by it.

use flagstone_slab::Backend;

/// Gives another macro each back end's type, and its [`Features`].
macro_rules! list_allocators {
    ($define:ident) => {
        $define! {
            Slab has [SLABS, REAPER, ALIEN_ARRAYS];
            Slub has [SLABS, SLUB_ORDERS];
            Slob has [];
            Sheaves has [SLABS, SLUB_ORDERS];
            Tuned has [SLABS, SLUB_ORDERS, REAPER, LATE_CLASSES];
        }
    };
}
#[cfg(target_os = "none")]
pub(crate) use list_allocators;

bitflags::bitflags! {
    /// What only some allocators have. A parameter or a self-test may need one of these.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Features: u8 {
        /// Each cache has slabs of its own, of equal slots, so that caches can merge or be hardened.
        const SLABS = 1;
        /// A slab's order is chosen by SLUB's three parameters.
        const SLUB_ORDERS = 1 << 1;
        /// A timer gives idle memory back.
        const REAPER = 1 << 2;
        /// Frees to another node are batched.
        const ALIEN_ARRAYS = 1 << 3;
        /// kmalloc's classes are made when they are first used.
        const LATE_CLASSES = 1 << 4;
    }
}

macro_rules! define_enum {
    ($($backend:ident has [$($feature:ident),*];)*) => {
        /// One of the slab crate's back ends, as a value.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[allow(missing_docs, reason = "each is named as its type is")]
        pub enum Allocator { $($backend),* }

        impl Allocator {
            /// All of them, in the order of every table's columns.
            pub const ALL: [Self; [$(Self::$backend),*].len()] = [$(Self::$backend),*];

            /// Its name in `ALLOCATOR=` and `allocator=`.
            pub const fn name(self) -> &'static str {
                match self { $(Self::$backend => flagstone_slab::$backend::NAME),* }
            }

            /// Whether it has all of these.
            pub fn has(self, features: Features) -> bool {
                let all = match self { $(Self::$backend => Features::empty()$(.union(Features::$feature))*),* };
                all.contains(features)
            }
        }
    };
}
list_allocators!(define_enum);

impl Allocator {
    /// The one that has this [name](Self::name).
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|allocator| allocator.name() == name)
    }
}

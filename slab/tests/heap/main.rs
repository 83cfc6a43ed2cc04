//! The heap's behaviour, on a simulated machine. What the allocators share is tested once,
//! and run on each.

#![cfg(not(loom))]

/// Makes a test for each back end out of each generic function.
macro_rules! on_all {
    ($($test:ident),* $(,)?) => { on!([slab: Slab, slub: Slub, sheaves: Sheaves, tuned: Tuned, slob: Slob] $($test),*); };
}

/// Likewise, for the back ends that have slabs.
macro_rules! on_all_with_slabs {
    ($($test:ident),* $(,)?) => { on!([slab: Slab, slub: Slub, sheaves: Sheaves, tuned: Tuned] $($test),*); };
}

macro_rules! on {
    ($backends:tt $($test:ident),*) => { $(on!(@one $test $backends);)* };
    (@one $test:ident [$($name:ident: $backend:ident),*]) => {
        mod $test {
            $(#[test]
            fn $name() {
                super::$test::<flagstone_slab::$backend>();
            })*
        }
    };
}

mod adapters;
mod aliases;
mod arena;
mod bugs;
mod caches;
mod damage;
mod faults;
#[cfg(target_os = "linux")]
mod guard;
mod kmalloc;
mod layouts;
mod linux;
mod looking;
mod machine;
mod model;
mod numa;
mod policy;
mod prefill;
mod pressure;
mod profile;
mod sheaves;
mod slab;
mod slob;
mod slub;
mod snapshot;
mod threads;
mod transcripts;
mod tuned;
mod typed;
mod users_code;
mod warnings;
mod worst_call;

//! Your own code. Change this file and nothing else, and run it with `make lab`.
//!
//! `make lab ALLOCATOR=slub` tries another allocator, and `make gdb CMD=lab` steps through it.
//! `cargo doc --open -p flagstone-slab` describes all that a heap and a cache can do.

use flagstone_boot::println;
use flagstone_slab::{AllocFlags, CacheFlags};

use crate::cores;
use crate::memory::explain::explain;
use crate::memory::heaps::{Heap, TypedCache};
use crate::outcome::Outcome;

/// `heap` is the kernel's own. `?` prints an error, and ends the lab.
pub fn run(heap: &'static Heap) -> Outcome {
    let points = TypedCache::<[u64; 12]>::new(heap, "point", CacheFlags::NO_MERGE)?;

    // `explain` prints the steps that the allocator takes for a call.
    let new_point = || explain("alloc", || points.alloc([7; 12], AllocFlags::KERNEL));

    // `cores::on` runs a closure on another core, and waits for it.
    let first = new_point()?;
    println!("cpu0 got {:p}", &*first);
    let second = cores::on(1, new_point)?;
    println!("cpu1 got {:p}", &*second);

    // Dropping an object frees it. Who gets the first one next, now that cpu1 has freed it?
    cores::on(1, || explain("free", || drop(first)));
    let third = cores::on(1, new_point)?;
    println!("cpu1 got {:p}", &*third);

    println!("{}", points.map()?);
    Ok(())
}

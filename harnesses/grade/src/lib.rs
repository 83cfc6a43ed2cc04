//! `make grade`: tests a learner's allocator on the host, and scores it beside ours.
//!
//! The allocator first runs each workload under `check`, where a `ledger` of its pages and blocks judges
//! every call. The first `fault` ends the program. If there is none, `measure` runs it and its `rivals`
//! again with no checks, for the `table`.

#![deny(missing_docs)]

mod check;
mod clock;
mod crash;
mod fault;
mod host_heap;
mod hurtful;
mod leak;
mod ledger;
mod measure;
mod memory;
mod pages;
mod rivals;
mod table;
mod workload;

use std::alloc::Layout;
use std::panic::Location;
use std::{env, process};

pub use self::pages::{PAGE_SIZE, Pages};
use self::workload::Workload;

/// An allocator of blocks out of pages.
///
/// # Safety
/// A block fits its layout, lies in pages that the allocator holds, and is its user's alone until it is freed.
pub unsafe trait Allocator {
    /// Returns a block of at least 1 byte, whose alignment is from 8 to [`PAGE_SIZE`].
    fn alloc(&mut self, pages: &mut Pages, layout: Layout) -> *mut u8;

    /// Takes a block back.
    ///
    /// # Safety
    /// The block is a live one that `alloc` returned for this layout, and is not used again.
    unsafe fn free(&mut self, pages: &mut Pages, block: *mut u8, layout: Layout);

    /// How many pages it holds. Only our own allocators, which have pages of their own, answer otherwise.
    #[doc(hidden)]
    fn pages_held(&self, pages: &Pages) -> usize {
        pages.held()
    }
}

/// Makes an allocator afresh, for one run.
type Make<'a> = &'a dyn Fn() -> Box<dyn Allocator>;

/// Grades an allocator on the trace or workload that the program's first argument names, or else on all of ours.
/// The program exits with 1 after a fault, and with 2 if the trace cannot be used.
#[track_caller]
pub fn grade<A: Allocator + Default + 'static>() {
    crash::catch(Location::caller());
    if size_of::<A>() > PAGE_SIZE {
        let size = size_of::<A>();
        fault::stop(
            "uncounted",
            format!("the struct has {size} bytes, but may have {PAGE_SIZE}; keep tables in pages"),
        );
    }
    run(&|| Box::new(host_heap::forbidden(A::default)));
}

/// All that does not depend on the learner's type, and so is not compiled again after an edit.
fn run(yours: Make) {
    let names = match env::args_os().nth(1) {
        Some(name) => vec![name],
        None => workload::names().map(Into::into).collect(),
    };
    let mut workloads = Vec::new();
    for name in names {
        let workload = Workload::named(name.as_ref()).unwrap_or_else(|cause| {
            eprintln!("grade: {}: {cause}", name.display());
            process::exit(2)
        });
        // A signal handler may have to describe one of its events at any time.
        let workload: &'static Workload = Box::leak(Box::new(workload));
        let is_thorough = check::check(yours, workload);
        println!("ok  {:<8} {:>6} events  {}", workload.name, workload.events.len(), workload.about);
        if !is_thorough {
            println!("    but it became too slow to be repeated, so a leak may have been missed");
        }
        workloads.push(workload);
    }
    let rows: Vec<_> = workloads.into_iter().map(|workload| measure::measure(yours, workload)).collect();
    table::print(&rows);
}

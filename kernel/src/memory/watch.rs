//! What the kernel does with a heap's reports and steps.

use core::fmt;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::time::Duration;

use flagstone_boot::symbols::{self, Symbol};
use flagstone_boot::{println, timer};
use flagstone_slab::{Observer, Report, Step};

use super::explain;

static BUGS: AtomicUsize = AtomicUsize::new(0);

/// How many heap bugs have been reported.
pub fn bugs() -> usize {
    BUGS.load(Relaxed)
}

pub struct Kernel;

impl Observer for Kernel {
    fn report(&self, report: &Report) {
        BUGS.fetch_add(1, Relaxed);
        println!("{report}");
    }

    fn step(&self, step: Step) {
        explain::heap_step(step);
    }

    fn now(&self) -> Duration {
        timer::now()
    }

    /// The first function on the stack that is not part of an allocator or a collection.
    fn caller(&self) -> Option<usize> {
        const PLUMBING: [&str; 6] = ["flagstone_slab", "Observer", "GlobalAlloc", "__rust", "_ZN5alloc", "$LT$alloc.."];
        let is_user = |name: &str| !PLUMBING.iter().any(|part| name.contains(part));
        symbols::callers().find(|&address| Symbol::at(address).mangled().is_none_or(is_user))
    }

    fn symbolize(&self, address: usize, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", Symbol::at(address))
    }
}

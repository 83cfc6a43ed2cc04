//! What the kernel does with a heap's reports and steps.

use core::fmt;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use core::time::Duration;

use flagstone_boot::symbols::{self, Symbol};
use flagstone_boot::{println, timer};
use flagstone_slab::{Observer, Report, Step};

use super::{explain, poison};

/// How many reports' objects are remembered until they are taken.
pub const MOST_REPORTED: usize = 8;

static BUGS: AtomicUsize = AtomicUsize::new(0);
static IS_DRILL: AtomicBool = AtomicBool::new(false);

/// 0 is a vacancy. A report may come from any context, and so takes no lock.
static REPORTED: [AtomicUsize; MOST_REPORTED] = [const { AtomicUsize::new(0) }; _];

/// How many heap bugs have been reported.
pub fn bugs() -> usize {
    BUGS.load(Relaxed) + poison::bugs()
}

/// Runs a self-test's deliberate bug. Its reports are neither printed nor held against the kernel, but counted.
pub fn drill(commit: impl FnOnce()) -> usize {
    let before = BUGS.load(Relaxed);
    IS_DRILL.store(true, Relaxed);
    commit();
    IS_DRILL.store(false, Relaxed);
    BUGS.swap(before, Relaxed) - before
}

/// The objects of the first few reports since this was last called.
pub fn take_reported() -> impl Iterator<Item = usize> {
    REPORTED.iter().map(|object| object.swap(0, Relaxed)).filter(|&object| object != 0)
}

pub struct Kernel;

impl Observer for Kernel {
    fn report(&self, report: &Report) {
        BUGS.fetch_add(1, Relaxed);
        if IS_DRILL.load(Relaxed) {
            return;
        }
        _ = REPORTED.iter().any(|place| place.compare_exchange(0, report.object, Relaxed, Relaxed).is_ok());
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
        symbols::callers().find(|&call| is_users(call))
    }

    fn symbolize(&self, address: usize, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", Symbol::at(address))
    }
}

/// Whether a call instruction is outside the allocators and the collections.
fn is_users(call: usize) -> bool {
    const PLUMBING: [&str; 6] = ["flagstone_slab", "Observer", "GlobalAlloc", "__rust", "_ZN5alloc", "$LT$alloc.."];
    /// Finding a symbol is slow, so recent calls are remembered. Each is a multiple of 4, plus 1 if it is a user's.
    static KNOWN: [AtomicUsize; 1024] = [const { AtomicUsize::new(0) }; _];

    let place = &KNOWN[call / 4 % KNOWN.len()];
    let known = place.load(Relaxed);
    if known & !1 == call {
        return known & 1 == 1;
    }
    let is_users = Symbol::at(call).mangled().is_none_or(|name| !PLUMBING.iter().any(|part| name.contains(part)));
    place.store(call | usize::from(is_users), Relaxed);
    is_users
}

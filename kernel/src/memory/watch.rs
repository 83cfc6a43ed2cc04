//! What the kernel does with a heap's reports and steps.

use core::fmt;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use core::time::Duration;

use arrayvec::ArrayVec;
use flagstone_boot::cpu::Mutex;
use flagstone_boot::symbols::{self, Symbol};
use flagstone_boot::{cpu, println, timer};
use flagstone_slab::{Observer, Report, Step};

pub type Steps = ArrayVec<Step, 24>;

static BUGS: AtomicUsize = AtomicUsize::new(0);

/// The core whose steps are being recorded, and those so far. Taken with interrupts masked.
static RECORDING: Mutex<Option<(usize, Steps)>> = Mutex::new(None);

/// How many heap bugs have been reported.
pub fn bugs() -> usize {
    BUGS.load(Relaxed)
}

/// Runs `f`, and returns the steps that the heap took for it on this core, if it is tracing.
pub fn record<T>(f: impl FnOnce() -> T) -> (T, Steps) {
    cpu::masked(|| *RECORDING.lock() = Some((cpu::id(), Steps::new())));
    let result = f();
    (result, cpu::masked(|| RECORDING.lock().take()).unwrap_or_default().1)
}

pub struct Kernel;

impl Observer for Kernel {
    fn report(&self, report: &Report) {
        BUGS.fetch_add(1, Relaxed);
        println!("{report}");
    }

    fn step(&self, step: Step) {
        cpu::masked(|| {
            if let Some((cpu, steps)) = &mut *RECORDING.lock()
                && *cpu == cpu::id()
            {
                _ = steps.try_push(step);
            }
        });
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

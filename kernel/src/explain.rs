//! Printing the path that each allocation and free took.

use core::fmt;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use flagstone_boot::println;

use crate::memory::heaps::with_heap;
use crate::memory::watch::{self, Steps};

/// Whether `explain` is on.
static TRACING: AtomicBool = AtomicBool::new(false);

#[derive(Default)]
pub struct Explainer {
    /// The line that is held back in case the next is the same: what was done, how, and how often.
    pending: Option<(&'static str, Steps, usize)>,
}

impl Explainer {
    pub fn switch(&mut self, on: bool) {
        TRACING.store(on, Relaxed);
        with_heap!(|heap| heap.set_tracing(on));
    }

    /// Runs one call on the heap.
    pub fn watch<T>(&mut self, verb: &'static str, call: impl FnOnce() -> T) -> T {
        if !TRACING.load(Relaxed) {
            return call();
        }
        let (result, steps) = watch::record(call);
        match &mut self.pending {
            Some((_, same, times)) if *same == steps => *times += 1,
            _ => {
                self.flush();
                self.pending = Some((verb, steps, 1));
            }
        }
        result
    }

    pub fn flush(&mut self) {
        let Some((verb, steps, times)) = self.pending.take().filter(|(_, steps, _)| !steps.is_empty()) else { return };
        let path = fmt::from_fn(|f| {
            (0..).zip(&steps).try_for_each(|(n, step)| write!(f, "{}{step}", if n == 0 { "" } else { "; " }))?;
            f.write_str(if steps.is_full() { "; and so on" } else { "" })
        });
        if times == 1 { println!("{verb}: {path}") } else { println!("{verb} x{times}: {path}") }
    }
}

/// Runs one call on the heap, and prints its steps.
#[cfg(feature = "lab")]
pub fn explain<T>(verb: &'static str, call: impl FnOnce() -> T) -> T {
    let mut explainer = Explainer::default();
    let was_on = TRACING.load(Relaxed);
    explainer.switch(true);
    let result = explainer.watch(verb, call);
    explainer.flush();
    explainer.switch(was_on);
    result
}

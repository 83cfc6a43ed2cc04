//! Counts the steps that a call takes, for the tests that bound them. A step is a look at one descriptor
//! or at one node of the index.

extern crate std;

use core::cell::Cell;

std::thread_local!(static STEPS: Cell<usize> = const { Cell::new(0) });

pub(crate) fn note() {
    STEPS.set(STEPS.get() + 1);
}

pub(crate) fn count(call: impl FnOnce()) -> usize {
    STEPS.set(0);
    call();
    STEPS.get()
}

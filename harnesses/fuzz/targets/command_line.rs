//! The kernel's command line.

#![no_main]

use flagstone::input::params::Params;

libfuzzer_sys::fuzz_target!(|line: &str| {
    // SAFETY: nothing that borrows the line outlives this call.
    let line: &'static str = unsafe { &*std::ptr::from_ref(line) };
    let params = Params::parse(line, 0, |warning| assert!(!warning.to_string().is_empty()));
    assert!(params.heap.slub_max_order <= 10 && params.run.is_none_or(|run| line.contains(run)));
});

//! Traces, compressed or not.

#![no_main]

use flagstone::input::trace::Trace;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    if let Ok(Trace { counts, steps, slots, .. }) = Trace::read(file, |_| ()) {
        assert_eq!(steps.len() as u64, counts.allocs + counts.frees + counts.reused);
        assert!(steps.iter().all(|step| (step.slot as usize) < slots));
    }
});

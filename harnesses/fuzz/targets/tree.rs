//! Device trees.

#![no_main]

libfuzzer_sys::fuzz_target!(|blob: &[u8]| {
    if let Ok(machine) = flagstone_boot::Machine::parse(blob, 0) {
        assert!(machine.memory.windows(2).all(|pair| pair[0].range.end <= pair[1].range.start));
        assert!(machine.cores.iter().all(|core| core.node < machine.nodes));
    }
});

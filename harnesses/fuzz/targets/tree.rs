//! Device trees. The soak seeds this with nested buses, interrupt maps and spin tables, and counts
//! an input that takes long as a failure.

#![no_main]

use flagstone_boot::{Gic, Machine, Salvage};

libfuzzer_sys::fuzz_target!(|blob: &[u8]| {
    let salvage = Salvage::parse(blob);
    assert!(salvage.uarts.iter().all(|uart| uart.address.is_multiple_of(4)));
    let Ok(machine) = Machine::parse(blob, 0) else { return };

    let is_reserved = |address| machine.reserved.iter().any(|range| range.contains(&address));
    let is_ram = |address| machine.memory.iter().any(|ram| ram.range.contains(&address)) && !is_reserved(address);
    assert!(machine.memory.windows(2).all(|pair| pair[0].range.end <= pair[1].range.start));
    assert!(
        machine.initrd.clone().is_none_or(|initrd| initrd.is_empty() || is_ram(initrd.start) && is_ram(initrd.end - 1))
    );
    for core in &machine.cores {
        assert!(core.node < machine.nodes);
        assert!(core.release_address.is_none_or(|address| address.is_multiple_of(8) && !is_ram(address)));
    }

    assert!(!machine.uarts.is_empty() && (16..32).contains(&machine.timer.irq));
    for uart in &machine.uarts {
        assert!(!is_ram(uart.address) && uart.irq.is_none_or(|irq| (32..1020).contains(&irq.number)));
        assert!(salvage.uarts.iter().any(|other| other.address == uart.address));
    }
    if let Gic::V3 { stride: Some(stride), .. } = machine.gic {
        assert!(stride >= 128 << 10);
    }
});

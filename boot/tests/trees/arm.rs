//! Arm's boards and models, which QEMU cannot run. The figures are those of Linux's trees.

use flagstone_boot::{Conduit, Gic, Machine, Timer, Uart, UartKind};

use crate::{dtc, level};

const TWO_BANKS: [(usize, usize); 2] = [(0x8000_0000, 0x1_0000_0000), (0x8_8000_0000, 0x9_0000_0000)];
const MOTHERBOARD_UART: Uart = Uart { address: 0x1c09_0000, irq: level(37), kind: UartKind::Pl011 };
const GIC_400: Gic = Gic::V2 { distributor: 0x2c00_1000, cpu_interface: 0x2c00_2000 };
const VIDEO_MEMORY: (usize, usize) = (0x1800_0000, 0x1880_0000);
const LOADER: (usize, usize) = (0x8000_0000, 0x8001_0000);

/// Everything that the kernel needs to know of a board.
#[derive(Debug, PartialEq)]
struct Facts {
    uarts: Vec<Uart>,
    gic: Gic,
    timer: Timer,
    memory: Vec<(usize, usize)>,
    reserved: Vec<(usize, usize)>,
    cores: Vec<(u64, Option<usize>)>,
    psci: Option<Conduit>,
    warnings: usize,
}

fn facts(name: &str, boot_mpidr: u64) -> Facts {
    let blob = dtc::linux(name).unwrap_or_else(|| dtc::compile(&format!("/include/ \"{name}.dts\"")));
    let machine = Machine::parse(&blob, boot_mpidr).unwrap();
    Facts {
        uarts: machine.uarts,
        gic: machine.gic,
        timer: machine.timer,
        memory: machine.memory.iter().map(|ram| (ram.range.start, ram.range.end)).collect(),
        reserved: machine.reserved.iter().map(|range| (range.start, range.end)).collect(),
        cores: machine.cores.iter().map(|core| (core.mpidr, core.release_address)).collect(),
        psci: machine.psci,
        warnings: machine.warnings.len(),
    }
}

fn gic_v3() -> Gic {
    Gic::V3 { distributor: 0x2f00_0000, redistributors: vec![0x2f10_0000..0x2f30_0000; 1], stride: None }
}

fn by_psci<const N: usize>(mpidrs: [u64; N]) -> Vec<(u64, Option<usize>)> {
    mpidrs.map(|mpidr| (mpidr, None)).into()
}

fn foundation() -> Facts {
    Facts {
        uarts: vec![MOTHERBOARD_UART],
        gic: GIC_400,
        timer: Timer { irq: 27, frequency: Some(100_000_000) },
        memory: TWO_BANKS.into(),
        reserved: vec![LOADER],
        cores: vec![(0, None), (1, Some(0x8000_fff8)), (2, Some(0x8000_fff8)), (3, Some(0x8000_fff8))],
        psci: None,
        warnings: 0,
    }
}

#[test]
fn the_foundation_model_is_read_with_either_gic_and_either_way_to_start_cores() {
    assert_eq!(facts("foundation-v8", 0), foundation());
    let expected = Facts { gic: gic_v3(), cores: by_psci([0, 1, 2, 3]), psci: Some(Conduit::Smc), ..foundation() };
    assert_eq!(facts("foundation-v8-gicv3-psci", 0), expected);
}

#[test]
fn the_versatile_express_model_has_its_uart_three_buses_deep() {
    assert_eq!(facts("rtsm_ve-aemv8a", 0), Facts { reserved: vec![LOADER, VIDEO_MEMORY], ..foundation() });
}

#[test]
fn the_versatile_express_tile_has_one_core_until_its_loader_says_how_to_start_the_other() {
    let expected = Facts {
        timer: Timer { irq: 27, frequency: None },
        memory: TWO_BANKS[..1].into(),
        reserved: vec![VIDEO_MEMORY],
        cores: vec![(0, None)],
        warnings: 1,
        ..foundation()
    };
    assert_eq!(facts("vexpress-v2f-1xv7-ca53x2", 0), expected);
}

#[test]
fn the_fvp_has_a_gic_v3_and_eight_threaded_cores() {
    let expected = Facts {
        gic: gic_v3(),
        timer: Timer { irq: 27, frequency: None },
        reserved: vec![LOADER, VIDEO_MEMORY],
        cores: by_psci([0, 0x100, 0x200, 0x300, 0x1_0000, 0x1_0100, 0x1_0200, 0x1_0300]),
        psci: Some(Conduit::Smc),
        ..foundation()
    };
    assert_eq!(facts("fvp-base-revc", 0x8100_0000), expected);
}

#[test]
fn juno_boots_on_its_second_cluster() {
    let expected = Facts {
        uarts: vec![Uart { address: 0x7ff8_0000, irq: level(115), kind: UartKind::Pl011 }],
        gic: Gic::V2 { distributor: 0x2c01_0000, cpu_interface: 0x2c02_f000 },
        timer: Timer { irq: 27, frequency: None },
        memory: vec![(0x8000_0000, 0xff00_0000), (0x8_8000_0000, 0xa_0000_0000)],
        reserved: vec![],
        cores: by_psci([0x100, 0, 1, 0x101, 0x102, 0x103]),
        psci: Some(Conduit::Smc),
        warnings: 0,
    };
    assert_eq!(facts("juno", 0x8000_0100), expected);
}

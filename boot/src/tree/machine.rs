//! The plain description of a machine that a device tree is read into.

use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;

/// Cores beyond these are left off.
pub const MAX_CPUS: usize = 64;
/// Memory and cores of later nodes count as node 0's.
pub const MAX_NODES: usize = 8;
/// Memory and devices from here up cannot be mapped.
pub(crate) const PHYS_LIMIT: usize = 448 << 30;
/// The fields of `MPIDR_EL1` that tell cores apart.
pub(crate) const MPIDR_AFFINITY: u64 = 0xff_00ff_ffff;

pub(super) const MAX_RANGES: usize = 64;
pub(super) const PAGE: usize = 4096;

/// Why a device tree is of no use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TreeError {
    /// There is none at the address that the boot loader gave.
    #[error("there is no device tree: boot the arm64 Image, not the ELF file, with the tree's address in x0")]
    Missing,
    /// It is malformed.
    #[error("the device tree is damaged: {0}")]
    Damaged(&'static str),
    /// It does not describe something that the kernel needs.
    #[error("the device tree has no usable {0}")]
    Lacks(&'static str),
}

/// A stretch of RAM, in whole pages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ram {
    /// Its physical addresses.
    pub range: Range<usize>,
    /// Its NUMA node.
    pub node: usize,
}

/// A CPU core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Core {
    /// The affinity fields of its `MPIDR_EL1`.
    pub mpidr: u64,
    /// Its NUMA node.
    pub node: usize,
    /// If it waits in a spin table, the physical address that it polls. Otherwise PSCI starts it.
    pub release_address: Option<usize>,
}

/// An interrupt, as the GIC knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interrupt {
    /// Shared interrupts have the numbers from 32 on.
    pub number: u32,
    /// Whether the device gives a pulse, rather than holding its line until it is served.
    pub is_edge: bool,
}

/// A serial port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Uart {
    /// Its physical address.
    pub address: usize,
    /// Its interrupt, if that is known and goes straight to the GIC.
    pub irq: Option<Interrupt>,
    /// How much is known of it.
    pub kind: UartKind,
}

impl Uart {
    /// The physical addresses up to the last register that its driver uses.
    pub(crate) fn registers(&self) -> Range<usize> {
        let bytes = match self.kind {
            UartKind::Pl011 | UartKind::Sbsa | UartKind::Unlisted => 0x3c,
            UartKind::Ns16550 { stride } => 8 * usize::from(stride),
        };
        self.address..self.address + bytes
    }
}

/// What is at a UART's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UartKind {
    /// A whole PL011.
    Pl011,
    /// The subset of Arm's Server Base System Architecture, which has no control register.
    Sbsa,
    /// It is taken for a PL011, but the tree does not say, so it may be anything.
    Unlisted,
    /// A 16550 whose registers are read and written as bytes.
    Ns16550 {
        /// How many bytes apart they are.
        stride: u8,
    },
}

/// The generic timer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timer {
    /// The virtual timer's interrupt.
    pub irq: u32,
    /// The counter's frequency in hertz, if the tree overrides `CNTFRQ_EL0`.
    pub frequency: Option<u32>,
}

/// The interrupt controller, by physical addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are named as in the GIC specification")]
pub enum Gic {
    /// Version 2.
    V2 { distributor: usize, cpu_interface: usize },
    /// Version 3 or 4. Without a `stride`, each redistributor follows the last.
    V3 { distributor: usize, redistributors: Vec<Range<usize>>, stride: Option<usize> },
}

/// The instruction that calls PSCI.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conduit {
    /// `hvc`
    Hvc,
    /// `smc`
    Smc,
}

/// What the device tree says of the machine.
#[derive(Clone, Debug)]
pub struct Machine {
    /// In ascending order, without overlaps.
    pub memory: Vec<Ram>,
    /// Physical ranges that the kernel must not touch.
    pub reserved: Vec<Range<usize>>,
    /// The boot core comes first.
    pub cores: Vec<Core>,
    /// How many NUMA nodes there are.
    pub nodes: usize,
    /// How far each node is from each other.
    pub distances: [[u8; MAX_NODES]; MAX_NODES],
    /// The UARTs that could be the console, the best first. There is at least one.
    pub uarts: Vec<Uart>,
    /// The interrupt controller.
    pub gic: Gic,
    /// The timer.
    pub timer: Timer,
    /// How to call PSCI, if there is one.
    pub psci: Option<Conduit>,
    /// The kernel's command line, or its length if that is too great.
    pub bootargs: Result<String, usize>,
    /// Where the initrd is. It lies inside `memory`, and outside `reserved`.
    pub initrd: Option<Range<usize>>,
    /// Random bits from the boot loader.
    pub seed: Option<u64>,
    /// What the tree has that will not be used.
    pub warnings: Vec<&'static str>,
}

/// What a tree that is of no use still gives: enough to say so, and to switch off.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Salvage {
    /// The UARTs that could be the console, the best first.
    pub uarts: Vec<Uart>,
    /// How to call PSCI, or that there is none, if the tree can be read that far.
    pub psci: Option<Option<Conduit>>,
}

/// The warnings that reading a tree has given, each once.
#[derive(Default)]
pub(super) struct Warnings(pub(super) Vec<&'static str>);

impl Warnings {
    pub(super) fn add(&mut self, warning: &'static str) {
        if !self.0.contains(&warning) {
            self.0.push(warning);
        }
    }
}

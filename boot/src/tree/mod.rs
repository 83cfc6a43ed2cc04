//! From a flattened device tree to a plain description of the machine.
//!
//! Each module uses only those before it here: `machine`, `check`, `node`, `address`, `interrupt`,
//! `memory`, `cores`, `devices` and `uart`. Every list and chain in a tree is read up to a limit,
//! so that no tree can keep the reader busy for long.

mod address;
pub(crate) mod check;
mod cores;
mod devices;
mod interrupt;
pub(crate) mod machine;
mod memory;
mod node;
mod uart;

use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;

use self::machine::TreeError::{self, Damaged, Lacks};
use self::machine::{Machine, Salvage, Uart, Warnings};
use self::memory::Reserved;
use self::node::{Node, Tree};

const MAX_BOOTARGS: usize = 64 << 10;

impl Machine {
    /// Reads a tree, on the core whose `MPIDR_EL1` is `boot_mpidr`.
    pub fn parse(blob: &[u8], boot_mpidr: u64) -> Result<Self, TreeError> {
        let structure = check::structure(blob)?;
        let tree = Tree::new(blob, structure.nodes)?;
        let (root, mut warnings) = (tree.root(), Warnings::default());
        let chosen = root.child("chosen");

        let memory = memory::ram(root, &mut warnings)?;
        let mut reserved = Reserved::new(root, structure.reservations)?;
        let gic_node = devices::gic_node(root)?;
        let gic = devices::gic(gic_node)?;
        let cores = cores::list(root, boot_mpidr, &gic, &mut warnings)?;
        let initrd = chosen.and_then(|chosen| reserved.take_initrd(chosen, &memory, &mut warnings));
        // The loader should have reserved what its cores poll, and may not have.
        for address in cores.iter().filter_map(|core| core.release_address) {
            if initrd.as_ref().is_some_and(|initrd| memory::pages_around(initrd).contains(&address)) {
                return Err(Damaged("a spin table lies in the initrd"));
            } else if !reserved.contains(address) {
                reserved.add(address..address + size_of::<u64>(), false);
            }
        }

        // One address cannot be mapped both as a device and as memory.
        let is_ram = |registers: &Range<usize>| reserved.leaves_as_memory(registers, &memory);
        if devices::gic_registers(&gic).iter().any(is_ram) {
            return Err(Damaged("the GIC lies in memory"));
        }
        let bootargs = bootargs(root);
        let mut uarts = Vec::new();
        for (uart, node) in uart::candidates(root, bootargs.as_deref().unwrap_or_default(), &mut warnings) {
            let irq = node.map_or(Ok(None), |node| interrupt::find(node, 0, gic_node))?.filter(|irq| irq.number >= 32);
            if is_ram(&uart.registers()) {
                warnings.add("a UART whose address lies in memory is ignored");
            } else {
                uarts.push(Uart { irq, ..uart });
            }
        }
        if uarts.is_empty() {
            return Err(Lacks("PL011 or 16550 UART"));
        }

        let seed = chosen.and_then(|chosen| chosen.bytes("rng-seed")).filter(|seed| !seed.is_empty());
        Ok(Self {
            nodes: 1 + memory.iter().map(|ram| ram.node).chain(cores.iter().map(|core| core.node)).max().unwrap_or(0),
            distances: memory::distances(root),
            timer: devices::timer(root, gic_node, &mut warnings)?,
            psci: cores::psci(root),
            seed: seed.map(|seed| seed.iter().fold(0, |sum: u64, &byte| sum.rotate_left(8) ^ u64::from(byte))),
            reserved: reserved.ranges,
            warnings: warnings.0,
            memory,
            cores,
            uarts,
            gic,
            bootargs,
            initrd,
        })
    }
}

impl Salvage {
    /// Reads what it can of a tree that [`Machine::parse`] has refused.
    pub fn parse(blob: &[u8]) -> Self {
        let Ok(tree) = check::structure(blob).and_then(|structure| Tree::new(blob, structure.nodes)) else {
            return Self { uarts: uart::in_wreckage(blob).into_iter().collect(), psci: None };
        };
        let line = bootargs(tree.root()).unwrap_or_default();
        let uarts = uart::candidates(tree.root(), &line, &mut Warnings::default());
        Self { uarts: uarts.into_iter().map(|(uart, _)| uart).collect(), psci: Some(cores::psci(tree.root())) }
    }
}

/// The command line, or its length if that is too great.
fn bootargs(root: Node) -> Result<String, usize> {
    let line = root.child("chosen").and_then(|chosen| chosen.strings("bootargs").next()).unwrap_or_default();
    if line.len() > MAX_BOOTARGS { Err(line.len()) } else { Ok(String::from_utf8_lossy(line).into()) }
}

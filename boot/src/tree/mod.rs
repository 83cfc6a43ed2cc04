//! From a flattened device tree to a plain description of the machine.

pub(crate) mod check;
mod node;

use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;

use self::TreeError::{Damaged, Lacks};
use self::node::Node;

/// Cores beyond these are left off.
pub const MAX_CPUS: usize = 64;
/// Memory and cores of later nodes count as node 0's.
pub const MAX_NODES: usize = 8;
/// Memory and devices from here up cannot be mapped.
pub(crate) const PHYS_LIMIT: usize = 448 << 30;

const MAX_RANGES: usize = 64;
const MAX_BOOTARGS: usize = 64 << 10;
const PAGE: usize = 4096;
const MPIDR_AFFINITY: u64 = 0xff_00ff_ffff;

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
}

/// The interrupt controller, by physical addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are named as in the GIC specification")]
pub enum Gic {
    /// Version 2.
    V2 { distributor: usize, cpu_interface: usize },
    /// Version 3 or 4.
    V3 { distributor: usize, redistributors: Vec<Range<usize>> },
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
    /// The PL011's physical address.
    pub uart: usize,
    /// Its interrupt.
    pub uart_irq: u32,
    /// The interrupt controller.
    pub gic: Gic,
    /// The virtual timer's interrupt.
    pub timer_irq: u32,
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

/// The parts of a tree, and the warnings that reading them has given.
struct Reader<'a> {
    root: Node<'a>,
    warnings: Vec<&'static str>,
}

impl Machine {
    /// Reads a tree, on the core whose `MPIDR_EL1` is `boot_mpidr`.
    pub fn parse(blob: &[u8], boot_mpidr: u64) -> Result<Self, TreeError> {
        let reservations = check::structure(blob)?;
        let root = Node::root(blob).ok_or(Damaged("it has no root"))?;
        let mut reader = Reader { root, warnings: Vec::new() };
        let chosen = root.child("chosen");
        let (memory, reserved) = (reader.memory()?, reader.reserved(reservations)?);
        let (gic, irq_cells) = reader.gic()?;
        let psci = reader.psci();
        let cores = reader.cores(boot_mpidr & MPIDR_AFFINITY, &gic, psci)?;
        let uart = reader.uart(chosen).ok_or(Lacks("PL011 UART"))?;
        let timer = root.device(&["arm,armv8-timer"]);
        let bootargs = chosen.and_then(|chosen| chosen.string("bootargs")).unwrap_or_default();
        let seed = chosen.and_then(|chosen| chosen.bytes("rng-seed")).filter(|seed| !seed.is_empty());
        Ok(Self {
            nodes: 1 + memory.iter().map(|ram| ram.node).chain(cores.iter().map(|core| core.node)).max().unwrap_or(0),
            distances: reader.distances(),
            uart: reader.registers(uart)?.first().ok_or(Lacks("PL011 UART"))?.start,
            uart_irq: interrupt(uart, 0, irq_cells).filter(|&id| id >= 32).ok_or(Lacks("UART interrupt"))?,
            // The timer lists its secure, physical, virtual and hypervisor interrupts.
            timer_irq: timer
                .and_then(|timer| interrupt(timer, 2, irq_cells))
                .filter(|&id| id < 32)
                .ok_or(Lacks("timer"))?,
            bootargs: if bootargs.len() > MAX_BOOTARGS {
                Err(bootargs.len())
            } else {
                Ok(String::from_utf8_lossy(bootargs).into())
            },
            initrd: chosen.and_then(|chosen| reader.initrd(chosen, &memory, &reserved)),
            seed: seed.map(|seed| seed.iter().fold(0, |sum: u64, &byte| sum.rotate_left(8) ^ u64::from(byte))),
            warnings: reader.warnings,
            memory,
            reserved,
            cores,
            gic,
            psci,
        })
    }
}

/// The GIC's number for one of a device's interrupts.
fn interrupt(device: Node, index: usize, irq_cells: usize) -> Option<u32> {
    let mut cells = device.cells("interrupts").skip(index * irq_cells);
    match (cells.next()?, cells.next()?) {
        (0, shared @ 0..988) => Some(32 + shared),
        (1, private @ 0..16) => Some(16 + private),
        _ => None,
    }
}

fn mappable(range: Range<u64>) -> Range<usize> {
    range.start.min(PHYS_LIMIT as u64) as usize..range.end.min(PHYS_LIMIT as u64) as usize
}

impl<'a> Reader<'a> {
    fn warn(&mut self, warning: &'static str) {
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    fn numa_node(&mut self, node: Node) -> usize {
        let id = node.number("numa-node-id").unwrap_or(0);
        if id >= MAX_NODES as u64 {
            self.warn("there are more than 8 nodes; the later ones count as node 0");
            return 0;
        }
        id as usize
    }

    fn memory(&mut self) -> Result<Vec<Ram>, TreeError> {
        let mut memory = Vec::new();
        for bank in self.root.enabled().filter(|node| node.text("device_type") == Some("memory")) {
            let node = self.numa_node(bank);
            for range in bank.ranges(self.root)? {
                if range.end > PHYS_LIMIT as u64 || memory.len() == MAX_RANGES {
                    self.warn("memory above 448 GiB, or in more than 64 ranges, is not used");
                }
                let range = mappable(range);
                let range = range.start.next_multiple_of(PAGE)..range.end / PAGE * PAGE;
                if !range.is_empty() && memory.len() < MAX_RANGES {
                    memory.push(Ram { range, node });
                }
            }
        }
        memory.sort_unstable_by_key(|ram| ram.range.start);
        if memory.windows(2).any(|pair| pair[0].range.end > pair[1].range.start) {
            return Err(Damaged("two ranges of memory overlap"));
        }
        if memory.is_empty() { Err(Lacks("memory")) } else { Ok(memory) }
    }

    /// Whole pages around each reservation.
    fn reserved(&self, mut ranges: Vec<Range<u64>>) -> Result<Vec<Range<usize>>, TreeError> {
        if let Some(parent) = self.root.child("reserved-memory") {
            for child in parent.enabled() {
                ranges.extend(child.ranges(parent)?.take(MAX_RANGES + 1));
                if ranges.len() > MAX_RANGES {
                    return Err(Damaged("it reserves more than 64 ranges"));
                }
            }
        }
        let ranges = ranges.into_iter().map(mappable).filter(|range| !range.is_empty());
        Ok(ranges.map(|range| range.start / PAGE * PAGE..range.end.next_multiple_of(PAGE)).collect())
    }

    fn cores(&mut self, boot_mpidr: u64, gic: &Gic, psci: Option<Conduit>) -> Result<Vec<Core>, TreeError> {
        let (limit, excess) = match (psci, gic) {
            (None, _) => (1, "there is no PSCI, so only the boot core is used"),
            (_, Gic::V2 { .. }) => (8, "GICv2 serves 8 cores; the rest stay off"),
            (_, Gic::V3 { .. }) => (MAX_CPUS, "there are more than 64 cores; the rest stay off"),
        };
        let (mut boot, mut others) = (None, Vec::<Core>::new());
        // A core that is "disabled" is merely off, as all but one are at boot.
        let is_core = |node: &Node| node.text("device_type") == Some("cpu") && node.text("status") != Some("fail");
        for cpu in self.root.child("cpus").ok_or(Lacks("list of cores"))?.children().filter(is_core) {
            let mpidr = cpu.number("reg").ok_or(Damaged("a core has no number"))? & MPIDR_AFFINITY;
            let core = Core { mpidr, node: self.numa_node(cpu) };
            if boot.iter().chain(&others).any(|other| other.mpidr == mpidr) {
                return Err(Damaged("two cores have the same number"));
            } else if mpidr == boot_mpidr {
                boot = Some(core);
            } else if others.len() + 1 < limit {
                others.push(core);
            } else {
                self.warn(excess);
            }
        }
        others.insert(0, boot.ok_or(Lacks("entry for the boot core"))?);
        Ok(others)
    }

    fn distances(&self) -> [[u8; MAX_NODES]; MAX_NODES] {
        let mut distances = core::array::from_fn(|from| core::array::from_fn(|to| if from == to { 10 } else { 20 }));
        let mut given = [[false; MAX_NODES]; MAX_NODES];
        let mut cells =
            self.root.device(&["numa-distance-map-v1"]).into_iter().flat_map(|map| map.cells("distance-matrix"));
        while let [Some(from), Some(to), Some(distance)] = [(); 3].map(|()| cells.next().map(|cell| cell as usize)) {
            if from < MAX_NODES && to < MAX_NODES {
                let row: &mut [u8; MAX_NODES] = &mut distances[from];
                (row[to], given[from][to]) = (distance.min(255) as u8, true);
                if !given[to][from] {
                    distances[to][from] = distances[from][to];
                }
            }
        }
        distances
    }

    /// A device's registers, each at least a page that can be mapped.
    fn registers(&self, device: Node<'a>) -> Result<Vec<Range<usize>>, TreeError> {
        let usable = |range: &Range<u64>| range.start.is_multiple_of(PAGE as u64) && range.end <= PHYS_LIMIT as u64;
        let ranges = device.ranges(self.root)?.take(MAX_RANGES).take_while(usable).map(mappable);
        Ok(ranges.take_while(|range| range.len() >= PAGE).collect())
    }

    /// The controller, and how many cells an interrupt has.
    fn gic(&self) -> Result<(Gic, usize), TreeError> {
        let node = self.root.device(&["arm,gic-v3", "arm,cortex-a15-gic", "arm,gic-400"]).ok_or(Lacks("GIC"))?;
        let gic = match (node.is(&["arm,gic-v3"]), &self.registers(node)?[..]) {
            (false, [distributor, cpu, ..]) => Gic::V2 { distributor: distributor.start, cpu_interface: cpu.start },
            (true, [distributor, rest @ ..]) if distributor.len() >= 0x1_0000 && !rest.is_empty() => {
                let regions = node.number("#redistributor-regions").unwrap_or(1) as usize;
                Gic::V3 { distributor: distributor.start, redistributors: rest.iter().take(regions).cloned().collect() }
            }
            _ => return Err(Lacks("GIC")),
        };
        let cells = node.number("#interrupt-cells").filter(|cells| (3..=4).contains(cells));
        Ok((gic, cells.ok_or(Damaged("an interrupt has neither three cells nor four"))? as usize))
    }

    fn psci(&self) -> Option<Conduit> {
        match self.root.device(&["arm,psci-0.2", "arm,psci-1.0"])?.text("method")? {
            "hvc" => Some(Conduit::Hvc),
            "smc" => Some(Conduit::Smc),
            _ => None,
        }
    }

    /// The PL011 that `stdout-path` names, by path or by alias, or else the first.
    fn uart(&self, chosen: Option<Node>) -> Option<Node<'a>> {
        let named = || {
            let name = chosen?.text("stdout-path")?.split(':').next()?;
            let path = if name.starts_with('/') { name } else { self.root.child("aliases")?.text(name)? };
            self.root.child(path.strip_prefix('/')?).filter(|uart| uart.is(&["arm,pl011"]))
        };
        named().or_else(|| self.root.device(&["arm,pl011"]))
    }

    fn initrd(&mut self, chosen: Node, memory: &[Ram], reserved: &[Range<usize>]) -> Option<Range<usize>> {
        let initrd = mappable(chosen.number("linux,initrd-start")?..chosen.number("linux,initrd-end")?);
        let overlap = |other: &Range<usize>| initrd.end.min(other.end).saturating_sub(initrd.start.max(other.start));
        let in_ram = memory.iter().map(|ram| overlap(&ram.range)).sum::<usize>() == initrd.len();
        if initrd.start > initrd.end || !in_ram || reserved.iter().any(|range| overlap(range) > 0) {
            self.warn("the initrd is not in usable memory, and is ignored");
            return None;
        }
        Some(initrd)
    }
}

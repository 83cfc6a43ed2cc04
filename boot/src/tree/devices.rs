//! The interrupt controller and the timer.

use alloc::vec::Vec;
use core::iter;
use core::ops::Range;

use super::machine::TreeError::{self, Damaged, Lacks};
use super::machine::{Gic, PAGE, PHYS_LIMIT, Timer, Warnings};
use super::node::Node;
use super::{address, interrupt};

const GIC_V3: &str = "arm,gic-v3";
const GICS: [&str; 5] = [GIC_V3, "arm,gic-400", "arm,cortex-a15-gic", "arm,cortex-a7-gic", "arm,cortex-a9-gic"];

/// A GICv3's registers come in frames of this size, of which a redistributor has two at least.
const FRAME: usize = 64 << 10;

/// The slowest that the architecture expects the counter to be, in hertz.
const MIN_FREQUENCY: u32 = 1_000_000;

/// The GIC that the root sends interrupts to, or else the first.
pub(super) fn gic_node<'t, 'a>(root: Node<'t, 'a>) -> Result<Node<'t, 'a>, TreeError> {
    let named = root.cells("interrupt-parent").next().and_then(|phandle| root.with_phandle(phandle));
    let named = named.filter(|node| node.is_enabled() && node.is(&GICS));
    let node = named.or_else(|| root.devices(&GICS).next()).ok_or(Lacks("GIC"))?;
    match node.widths().interrupt {
        Some(3 | 4) => Ok(node),
        _ => Err(Damaged("an interrupt has neither three cells nor four")),
    }
}

/// The physical addresses that the GIC's driver may map.
pub(super) fn gic_registers(gic: &Gic) -> Vec<Range<usize>> {
    match *gic {
        Gic::V2 { distributor, cpu_interface } => [distributor, cpu_interface].map(|start| start..start + PAGE).into(),
        Gic::V3 { distributor, ref redistributors, .. } => {
            redistributors.iter().cloned().chain(iter::once(distributor..distributor + FRAME)).collect()
        }
    }
}

pub(super) fn gic(node: Node) -> Result<Gic, TreeError> {
    if !node.is(&[GIC_V3]) {
        return match &address::registers(node, 2, PAGE as u64)?[..] {
            [distributor, cpu] if distributor.len() >= PAGE && !cpu.is_empty() => {
                Ok(Gic::V2 { distributor: distributor.start, cpu_interface: cpu.start })
            }
            _ => Err(Lacks("GIC")),
        };
    }
    let stride = node.number("redistributor-stride").filter(|&stride| stride != 0).map(|stride| stride as usize);
    if stride.is_some_and(|stride| !stride.is_multiple_of(FRAME) || !(2 * FRAME..PHYS_LIMIT).contains(&stride)) {
        return Err(Damaged("the GIC's redistributor-stride is not two or more whole frames"));
    }
    let regions = node.number("#redistributor-regions").unwrap_or(1) as usize;
    match &address::registers(node, regions.saturating_add(1), PAGE as u64)?[..] {
        [distributor, rest @ ..] if distributor.len() >= FRAME && !rest.is_empty() => {
            Ok(Gic::V3 { distributor: distributor.start, redistributors: rest.to_vec(), stride })
        }
        _ => Err(Lacks("GIC")),
    }
}

pub(super) fn timer<'t, 'a>(
    root: Node<'t, 'a>,
    gic: Node<'t, 'a>,
    warnings: &mut Warnings,
) -> Result<Timer, TreeError> {
    let node = root.devices(&["arm,armv8-timer", "arm,armv7-timer"]).next().ok_or(Lacks("timer"))?;
    // Unless it names them, it lists its secure, physical, virtual and hypervisor interrupts.
    let index = node.strings("interrupt-names").position(|name| name == b"virt").unwrap_or(2);
    let irq = interrupt::find(node, index, gic)?.map(|irq| irq.number);
    let irq = irq.filter(|&number| number < 32).ok_or(Lacks("timer interrupt"))?;

    // Believing in a counter that is far too slow would make the ticks follow each other without a gap.
    let stated = node.number("clock-frequency");
    let frequency = stated.and_then(|hertz| u32::try_from(hertz).ok()).filter(|&hertz| hertz >= MIN_FREQUENCY);
    if stated.is_some() && frequency.is_none() {
        warnings.add("the timer's clock-frequency is out of range, and is ignored");
    }
    Ok(Timer { irq, frequency })
}

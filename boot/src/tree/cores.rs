//! The cores, and how each is started.

use alloc::vec::Vec;

use super::machine::TreeError::{self, Damaged, Lacks};
use super::machine::{Conduit, Core, Gic, MAX_CPUS, MPIDR_AFFINITY, PHYS_LIMIT, Warnings};
use super::memory::numa_node;
use super::node::{Node, big_endian};

pub(super) fn psci(root: Node) -> Option<Conduit> {
    match root.devices(&["arm,psci-0.2", "arm,psci-1.0"]).next()?.text("method")? {
        "hvc" => Some(Conduit::Hvc),
        "smc" => Some(Conduit::Smc),
        _ => None,
    }
}

/// A core that is "disabled" is merely off, as all but one are at boot.
fn is_core(node: &Node) -> bool {
    let unusable = |status: &str| status == "fail" || status.starts_with("fail-") || status == "reserved";
    node.text("device_type") == Some("cpu") && !node.text("status").is_some_and(unusable)
}

/// The first number in `reg`.
fn mpidr(cpu: Node, cpus: Node) -> Option<u64> {
    let first = |cells: u8| cpu.bytes("reg")?.get(..4 * usize::from(cells)).map(|bytes| big_endian(bytes) as u64);
    Some(cpu.number("reg").or_else(|| first(cpus.widths().address?))? & MPIDR_AFFINITY)
}

/// The address that a core polls, none if PSCI starts it, or else why it cannot be started.
fn release_address(cpu: Node, method: Option<&str>, psci: Option<Conduit>) -> Result<Option<usize>, &'static str> {
    match method {
        Some("spin-table") => match cpu.number("cpu-release-addr") {
            Some(address) if address.is_multiple_of(8) && address < PHYS_LIMIT as u64 => Ok(Some(address as usize)),
            _ => Err("a core in a spin table has no usable cpu-release-addr, and stays off"),
        },
        Some("psci") | None if psci.is_some() => Ok(None),
        Some("psci") | None => Err("there is no PSCI 0.2, so the cores that are in no spin table stay off"),
        Some(_) => Err("a core whose enable-method is neither psci nor spin-table stays off"),
    }
}

/// The boot core, and then those that can be started.
pub(super) fn list(root: Node, boot_mpidr: u64, gic: &Gic, warnings: &mut Warnings) -> Result<Vec<Core>, TreeError> {
    let (limit, excess) = match gic {
        Gic::V2 { .. } => (8, "GICv2 serves 8 cores; the rest stay off"),
        Gic::V3 { .. } => (MAX_CPUS, "there are more than 64 cores; the rest stay off"),
    };
    let cpus = root.child("cpus").ok_or(Lacks("list of cores"))?;
    // What all cores have in common may be said once, in their parent.
    let (usual_method, psci) = (cpus.text("enable-method"), psci(root));
    let (mut boot, mut others) = (None, Vec::<Core>::new());
    for cpu in cpus.children().filter(is_core) {
        let mpidr = mpidr(cpu, cpus).ok_or(Damaged("a core has no number"))?;
        let core = Core { mpidr, node: numa_node(cpu, warnings), release_address: None };
        if boot.iter().chain(&others).any(|other| other.mpidr == mpidr) {
            return Err(Damaged("two cores have the same number"));
        } else if mpidr == boot_mpidr & MPIDR_AFFINITY {
            boot = Some(core);
            continue;
        }
        match release_address(cpu, cpu.text("enable-method").or(usual_method), psci) {
            Ok(release_address) if others.len() + 1 < limit => others.push(Core { release_address, ..core }),
            Ok(_) => warnings.add(excess),
            Err(why) => warnings.add(why),
        }
    }
    others.insert(0, boot.ok_or(Lacks("entry for the boot core"))?);
    Ok(others)
}

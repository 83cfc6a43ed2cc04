//! From a node's `reg` to physical addresses, through the `ranges` of each bus above it.
//!
//! The `fdt` crate's readers are not used here: they give a bus the default widths unless it
//! states both, and never finish a list whose entries have no cells.

use alloc::vec::Vec;
use core::ops::Range;

use super::machine::TreeError::{self, Damaged};
use super::machine::{MAX_RANGES, PHYS_LIMIT};
use super::node::{Node, big_endian};

/// The bytes in an address on a bus, and in a size. A PCI address has three cells.
fn widths(bus: Node) -> Result<(usize, usize), TreeError> {
    match (bus.widths().address.unwrap_or(2), bus.widths().size.unwrap_or(1)) {
        (address @ 1..=4, size @ 1..=2) => Ok((4 * usize::from(address), 4 * usize::from(size))),
        _ => Err(Damaged("an address or a size has no cells, or too many")),
    }
}

/// A list of addresses on a bus, each with a size.
fn on_bus(list: &[u8], bus: Node) -> Result<impl Iterator<Item = Range<u128>>, TreeError> {
    let (address, size) = widths(bus)?;
    if !list.len().is_multiple_of(address + size) {
        return Err(Damaged("a list of addresses has the wrong length"));
    }
    Ok(list.chunks(address + size).map(move |entry| {
        let start = big_endian(&entry[..address]);
        start..start.saturating_add(big_endian(&entry[address..]))
    }))
}

fn clamp(range: Range<u128>) -> Range<u64> {
    let clamp = |address: u128| address.try_into().unwrap_or(u64::MAX);
    clamp(range.start)..clamp(range.end)
}

/// A list of ranges that are physical already, in the form that `bus` gives.
pub(super) fn physical(list: Option<&[u8]>, bus: Node) -> Result<impl Iterator<Item = Range<u64>>, TreeError> {
    Ok(on_bus(list.unwrap_or_default(), bus)?.map(clamp))
}

/// The part of a range that the kernel can map.
pub(super) fn mappable(range: Range<u64>) -> Range<usize> {
    range.start.min(PHYS_LIMIT as u64) as usize..range.end.min(PHYS_LIMIT as u64) as usize
}

/// Where a range on a bus is for the cores, if they can reach it.
fn translate(mut range: Range<u128>, mut bus: Node) -> Result<Option<Range<u128>>, TreeError> {
    while let Some(parent) = bus.parent() {
        // Without the property a bus is closed, and with an empty one it changes nothing.
        let Some(windows) = bus.bytes("ranges") else { return Ok(None) };
        if !windows.is_empty() {
            let ((inner, size), (outer, _)) = (widths(bus)?, widths(parent)?);
            if !windows.len().is_multiple_of(inner + outer + size) {
                return Err(Damaged("a ranges property has the wrong length"));
            }
            let through = |window: &[u8]| {
                let offset = range.start.checked_sub(big_endian(&window[..inner]))?;
                let room = big_endian(&window[inner + outer..]).checked_sub(offset).filter(|&room| room > 0)?;
                let start = big_endian(&window[inner..inner + outer]).checked_add(offset)?;
                Some(start..start.saturating_add(room.min(range.end - range.start)))
            };
            let Some(outside) = windows.chunks(inner + outer + size).find_map(through) else { return Ok(None) };
            range = outside;
        }
        bus = parent;
    }
    Ok(Some(range))
}

/// The first `count` of a device's blocks of registers, or as many of them as can be reached and
/// mapped, and start at a multiple of `align`.
pub(super) fn registers(device: Node, count: usize, align: u64) -> Result<Vec<Range<usize>>, TreeError> {
    let mut blocks = Vec::new();
    let Some(bus) = device.parent() else { return Ok(blocks) };
    for block in on_bus(device.bytes("reg").unwrap_or_default(), bus)?.take(count.min(MAX_RANGES)) {
        let usable = |block: &Range<u64>| block.start.is_multiple_of(align) && block.end <= PHYS_LIMIT as u64;
        let Some(block) = translate(block, bus)?.map(clamp).filter(usable) else { break };
        blocks.push(mappable(block));
    }
    Ok(blocks)
}

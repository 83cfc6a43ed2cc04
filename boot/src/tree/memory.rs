//! RAM, its NUMA nodes, the parts of it that are reserved, and the initrd.

use alloc::vec::Vec;
use core::ops::Range;

use super::address::{self, mappable};
use super::machine::TreeError::{self, Damaged, Lacks};
use super::machine::{MAX_NODES, MAX_RANGES, PAGE, PHYS_LIMIT, Ram, Warnings};
use super::node::Node;

pub(super) fn numa_node(node: Node, warnings: &mut Warnings) -> usize {
    let id = node.number("numa-node-id").unwrap_or(0);
    if id >= MAX_NODES as u64 {
        warnings.add("there are more than 8 nodes; the later ones count as node 0");
        return 0;
    }
    id as usize
}

pub(super) fn distances(root: Node) -> [[u8; MAX_NODES]; MAX_NODES] {
    let mut distances = core::array::from_fn(|from| core::array::from_fn(|to| if from == to { 10 } else { 20 }));
    let mut given = [[false; MAX_NODES]; MAX_NODES];
    let mut cells = root.devices(&["numa-distance-map-v1"]).take(1).flat_map(|map| map.cells("distance-matrix"));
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

/// What two ranges have in common, which may be nothing.
fn common<T: Ord + Copy>(one: &Range<T>, other: &Range<T>) -> Range<T> {
    one.start.max(other.start)..one.end.min(other.end)
}

pub(super) fn pages_around(range: &Range<usize>) -> Range<usize> {
    range.start / PAGE * PAGE..range.end.next_multiple_of(PAGE)
}

/// The RAM that this kernel may have, in ascending order.
pub(super) fn ram(root: Node, warnings: &mut Warnings) -> Result<Vec<Ram>, TreeError> {
    // A crash kernel is confined to these ranges, since the rest is the memory of the one that crashed.
    let confines = root.child("chosen").and_then(|chosen| chosen.bytes("linux,usable-memory-range"));
    let mut usable: Vec<_> = address::physical(confines, root)?.take(MAX_RANGES).collect();
    if usable.is_empty() {
        usable.push(0..u64::MAX);
    }

    let mut memory = Vec::new();
    for bank in root.children().filter(|node| node.is_enabled() && node.text("device_type") == Some("memory")) {
        let node = numa_node(bank, warnings);
        let ranges = address::physical(bank.bytes("linux,usable-memory").or(bank.bytes("reg")), root)?;
        let parts = ranges.flat_map(|range| usable.iter().map(move |usable| common(&range, usable)));
        for range in parts.filter(|range| !range.is_empty()) {
            if range.end > PHYS_LIMIT as u64 || memory.len() == MAX_RANGES {
                warnings.add("memory above 448 GiB, or in more than 64 ranges, is not used");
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

/// The memory that is not the kernel's, in whole pages.
#[derive(Default)]
pub(super) struct Reserved {
    pub(super) ranges: Vec<Range<usize>>,
    /// Those of them that must not even be mapped.
    no_map: Vec<Range<usize>>,
}

impl Reserved {
    /// The entries of the memory reservation block, and the children of `/reserved-memory`.
    pub(super) fn new(root: Node, reservations: Vec<Range<u64>>) -> Result<Self, TreeError> {
        let (mut reserved, mut count) = (Self::default(), reservations.len());
        reservations.into_iter().for_each(|range| reserved.add(mappable(range), false));
        let Some(parent) = root.child("reserved-memory") else { return Ok(reserved) };
        for child in parent.children().filter(|child| child.is_enabled()) {
            for range in address::physical(child.bytes("reg"), parent)? {
                count += 1;
                if count > MAX_RANGES {
                    return Err(Damaged("it reserves more than 64 ranges"));
                }
                reserved.add(mappable(range), child.bytes("no-map").is_some());
            }
        }
        Ok(reserved)
    }

    pub(super) fn add(&mut self, range: Range<usize>, no_map: bool) {
        if !range.is_empty() {
            self.ranges.push(pages_around(&range));
            self.no_map.extend(no_map.then(|| pages_around(&range)));
        }
    }

    pub(super) fn contains(&self, address: usize) -> bool {
        self.ranges.iter().any(|range| range.contains(&address))
    }

    /// Whether some of a range will be mapped as memory, being in RAM and not inside one reservation.
    pub(super) fn leaves_as_memory(&self, range: &Range<usize>, ram: &[Ram]) -> bool {
        let is_reserved = |part: &Range<usize>| self.ranges.iter().any(|range| common(range, part) == *part);
        ram.iter().map(|ram| common(&ram.range, range)).any(|part| !part.is_empty() && !is_reserved(&part))
    }

    /// Finds the initrd. U-Boot and kexec reserve it, so that the kernel does not overwrite it
    /// before reading it; its pages are therefore taken out of the reservations.
    pub(super) fn take_initrd(&mut self, chosen: Node, ram: &[Ram], warnings: &mut Warnings) -> Option<Range<usize>> {
        let initrd = mappable(chosen.number("linux,initrd-start")?..chosen.number("linux,initrd-end")?);
        let in_ram = ram.iter().map(|ram| common(&ram.range, &initrd).len()).sum::<usize>() == initrd.len();
        if initrd.start > initrd.end || !in_ram || self.no_map.iter().any(|range| !common(range, &initrd).is_empty()) {
            warnings.add("the initrd is not in usable memory, and is ignored");
            return None;
        }
        if !initrd.is_empty() {
            let pages = pages_around(&initrd);
            let sides = [0..pages.start, pages.end..usize::MAX];
            let left = self.ranges.iter().flat_map(|range| sides.each_ref().map(|side| common(range, side)));
            self.ranges = left.filter(|range| !range.is_empty()).collect();
        }
        Some(initrd)
    }
}

//! `alloc_pages` and `free_pages`: blocks straight from buddy.
//!
//! Unless told, they pass the CPUs' lists by, so that each command splits or merges at once, where it
//! can be seen. A block goes back the way that it came.

use core::ptr;

use flagstone_boot::layout::{LINEAR, PAGE_SIZE};
use flagstone_boot::{cpu, println};
use flagstone_buddy::{Page, Priority, Request, State, Zone};
use flagstone_slab::{AllocError, AllocFlags};

use super::shortage;
use crate::cores;
use crate::input::command::PagesWanted;
use crate::memory::pages::{self, BUDDY};
use crate::memory::poison;
use crate::outcome::{Outcome, fail};

const BUCKETS: usize = 251;

type Link = Option<&'static Page>;

/// The blocks that `alloc_pages` has given: a hash table whose chains run through the blocks' own
/// descriptors, so that keeping one takes no page from the allocator that is on show.
///
/// Invariant: each block in a chain is allocated and is this table's, and has its [`Note`].
pub struct PageBlocks {
    buckets: [Link; BUCKETS],
    pages: usize,
}

/// What the table keeps in a block's descriptor.
struct Note {
    next: Link,
    percpu: bool,
}

/// The two words of a block's descriptor that come after those that the heap may look at.
fn note(block: &Page) -> *mut Note {
    const { assert!(size_of::<Note>() <= size_of::<[u64; 2]>()) };
    block.payload().cast::<u64>().as_ptr().wrapping_add(5).cast()
}

/// Asks the node that was named, or else this core's and then the others, the nearest first.
fn take(PagesWanted { order, node, flags, migrate_type, percpu }: PagesWanted) -> Outcome<&'static Page> {
    let machine = pages::machine();
    let first = node.unwrap_or(cores::node(cpu::id()));
    if first >= machine.nodes {
        fail!("there is no such node");
    }
    let mut nodes: [usize; flagstone_boot::MAX_NODES] = core::array::from_fn(|node| node);
    let nodes = &mut nodes[..machine.nodes];
    nodes.sort_unstable_by_key(|&other| (other != first, machine.distances[first][other], other));
    let priority = match flags {
        _ if flags.contains(AllocFlags::MEMALLOC) => Priority::Emergency,
        _ if flags.contains(AllocFlags::ATOMIC) => Priority::Atomic,
        _ => Priority::Ordinary,
    };
    let zone = if flags.contains(AllocFlags::DMA) { Zone::Dma } else { Zone::Normal };
    let request = Request::new().zone(zone).priority(priority).migrate_type(migrate_type);
    let request = if percpu { request.cpu(cpu::id()) } else { request };
    let found = nodes.iter().find_map(|&node| cpu::masked(|| BUDDY.alloc(order, request.node(node)).ok()));
    found.ok_or_else(|| shortage::explain(AllocError::OutOfMemory, flags).into())
}

impl PageBlocks {
    pub fn new() -> Self {
        Self { buckets: [None; _], pages: 0 }
    }

    /// How many pages the blocks have in all.
    pub fn pages(&self) -> usize {
        self.pages
    }

    /// Takes a block and keeps it. Returns its address.
    pub fn alloc(&mut self, wanted: PagesWanted) -> Outcome<usize> {
        let block = take(wanted)?;
        let older = self.buckets[block.frame() % BUCKETS].replace(block);
        // SAFETY: the block has just been allocated, and buddy lends its holder the payload.
        unsafe { note(block).write(Note { next: older, percpu: wanted.percpu }) };
        self.pages += 1 << wanted.order;
        let address = pages::address(block.frame());
        // SAFETY: the block is new.
        unsafe { poison::check(address..address + (PAGE_SIZE << wanted.order)) };
        Ok(address)
    }

    /// The link that leads to a block, if the table has that.
    fn link_to(&mut self, block: &Page) -> Option<&mut Link> {
        let mut link = &mut self.buckets[block.frame() % BUCKETS];
        while !ptr::eq((*link)?, block) {
            // SAFETY: by the invariant, and the table is borrowed for as long as the link is.
            link = unsafe { &mut (*note((*link)?)).next };
        }
        Some(link)
    }

    /// Whether an address is the start of one of the blocks.
    pub fn contains(&mut self, address: usize) -> bool {
        starting_at(address).is_some_and(|block| self.link_to(block).is_some())
    }

    /// Gives a block back. Returns its order.
    pub fn free(&mut self, address: usize) -> Outcome<u8> {
        let found = starting_at(address).and_then(|block| Some((block, block.state(), self.link_to(block)?)));
        let Some((block, State::Allocated(order), link)) = found else {
            fail!("{address:#x} is not a block that alloc_pages gave, or is free already");
        };
        // SAFETY: by the invariant, the block was the table's, and it has a note.
        let Note { next, percpu } = unsafe { note(block).read() };
        *link = next;
        // SAFETY: the block was the table's, and is given up.
        unsafe { poison::fill(address..address + (PAGE_SIZE << order)) };
        self.pages -= 1 << order;
        // SAFETY: the block is buddy's, and has left the table.
        cpu::masked(|| unsafe { BUDDY.free(block, percpu.then(cpu::id)) })?;
        Ok(order)
    }
}

fn starting_at(address: usize) -> Link {
    pages::descriptor(address).filter(|block| pages::address(block.frame()) == address)
}

/// Prints what `alloc_pages` answers.
pub fn describe(address: usize, order: u8) {
    let node = pages::descriptor(address).map_or(0, Page::node);
    println!("addr={address:#x} phys={:#x} order={order} node={node}", address - LINEAR);
}

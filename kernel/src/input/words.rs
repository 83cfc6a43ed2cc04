//! What the words that the commands print mean, for `help COMMAND`.
//!
//! Each line has some words, a colon, and their meaning. It fits a terminal of 80 columns.

use crate::allocator::Allocator::{self, Sheaves, Slab, Slob, Slub, Tuned};

/// The lines that explain what a command prints on an allocator.
pub fn of(command: &str, allocator: Allocator) -> impl Iterator<Item = &'static str> {
    let blocks = match command {
        "show" => show(allocator),
        "create" => &[CREATE],
        "alloc" => &[ALLOC],
        "free" => &["freed: how many objects it freed"],
        "kmalloc" | "krealloc" => &[ADDRESS, "usable: the bytes that the block really has, after rounding"],
        "alloc_pages" => &[ADDRESS, "order: the block has 2^order pages"],
        "free_pages" => &["freed_pages: how many pages the block had"],
        "map" => &[MAP],
        "slabinfo" => &[SLABINFO],
        "slabtop" => &[SLABTOP],
        "buddyinfo" => &[ZONE, "the columns: how many free blocks there are of the orders 0 to 10"],
        "pagetypeinfo" => &[ZONE, PAGETYPEINFO],
        "zoneinfo" => &[ZONE, ZONEINFO],
        "buddymap" => &[BUDDYMAP],
        "meminfo" => &[MEMINFO],
        "dmesg" => &["[SECONDS cpuK]: how long after the boot the line was logged, and by whom", BOOTSTRAP],
        "lockstat" => &[LOCKSTAT],
        "explain" => &[EXPLAIN],
        "whatis" => &[ADDRESS, WHATIS],
        "leaks" => &[LEAKS],
        "validate" => &["errors: how many faults it found; each has a report"],
        "usercopy" => &["usercopy: ok if the bytes lie in the part of the object that may be copied"],
        "group" => &[GROUP],
        "stress" => &[STRESS],
        "replay" => &[REPLAY],
        "bench" => &[BENCH],
        _ => &[],
    };
    blocks.iter().flat_map(|block| block.lines())
}

fn show(allocator: Allocator) -> &'static [&'static str] {
    match allocator {
        Slab => &[CACHE, SLAB, STATISTICS],
        Slub => &[CACHE, LINKED_SLABS, SLUB, DEFRAG_RATIO, STATISTICS],
        Slob => &[CACHE, SLOB, STATISTICS],
        Sheaves => &[CACHE, LINKED_SLABS, MAIN_SHEAF, SHEAVES, DEFRAG_RATIO, STATISTICS],
        Tuned => &[CACHE, LINKED_SLABS, MAIN_SHEAF, TUNED, STATISTICS],
    }
}

const CACHE: &str = "\
name, allocator: the cache's oldest name, and the design that serves it
refcount, aliases: how many names it has, and those that were merged into it
object_size, align_asked: the bytes and the alignment that were asked for
hwcache, ctor, reclaim, dma, account: 1 if it was made with that word
useroffset, usersize: the part of an object that may be copied to a user
debug: its checks: Frees, red Zones, Poison, Users
obj_offset, red_left_pad: the bytes before a checked object; its red zone's
set_aside: damaged objects, which are never used again
size, align: those of a slot: an object with its padding and guards";

const SLAB: &str = "\
num, gfporder: a slab has num slots, in 2^gfporder pages
layout: where its free list is: in a free object, off the slab, or at its end
freelist_size, freelist_cache: that list's bytes; its cache, if off the slab
colour, colour_off: how many offsets a first slot can have, how far apart
reciprocal_buffer_size: 2^32 / size, with which to divide by multiplying
limit, batchcount: what a CPU's array holds; what a refill or a flush moves
shared: how many batches a node's shared array holds
avail, shared_avail, alien_avail: objects parked in each CPU's array, in the
  shared array, and in the arrays for other nodes
slabs_full, slabs_partial, slabs_free: slabs with none, some or all slots free
free_objects, free_limit: free slots in slabs; above how many a slab may go
node, colour_next: whose line this is; the colour of its next slab";

const LINKED_SLABS: &str = "\
num, order: a slab has num slots, in 2^order pages
min_num, min_order: the same for the smaller slab that does if pages are short
inuse, offset: a slot's bytes in use; where a free one has its link
min_partial: a node keeps an empty slab if it has fewer partial ones than this
nr_partial, nr_slabs: slabs on the partial list, and in all
total_objects, free_objects: slots in all slabs; free ones on the partial list
node: whose line this is";

const SLUB: &str = "\
cpu_partial, cpu_partial_slabs: what a CPU may keep besides its current slab,
  in objects and in slabs
avail, frozen_partial: each CPU's own free objects, and its partial slabs";

const DEFRAG_RATIO: &str = "\
remote_node_defrag_ratio: from 0 to 100, how readily another node's partial
  slab is used before a new one is made";

const MAIN_SHEAF: &str = "sheaf_capacity, avail: the most that a sheaf holds; what each CPU's main has";

const SHEAVES: &str = "\
spare: the objects in each CPU's spare sheaf, if it has one
barn_full, barn_empty: the full and the empty sheaves in a node's barn";

const TUNED: &str = "\
main_capacity: how large each CPU's main sheaf has grown so far
hoard: the slabs that each CPU has emptied and keeps";

const SLOB: &str = "\
active_objs, pages: its live objects, and the pages that it owns
pages_small, pages_medium, pages_large: pages with room, on the lists for
  blocks below 256 bytes, below 1024, and the rest
pages_full: pages with no room";

const STATISTICS: &str = "\
num_active, high_mark: objects out of their slabs, now and at the most
num_allocations: objects that have ever left their slabs
grown, reaped: slabs made, and released (on SLAB, only by the reaper)
errors, max_freeable: failed allocations; the most empty slabs on a node
node_allocs, node_frees: objects taken from, and freed for, another node
node_overflow: how often an alien array was full
allochit, allocmiss, freehit, freemiss: calls that the CPU's own stock could
  serve, and could not. These counters need slab_stats=1.";

const CREATE: &str = "merged: the cache, laid out alike, of which the new name became an alias";

const ALLOC: &str = "\
allocated: how many objects it got
addr, node: the last one's address, which $ now stands for, and its node";

const ADDRESS: &str = "addr, phys, node: the virtual and the physical address, and its node";

const MAP: &str = "\
live, parked, free: allocated; freed, but in a CPU's stock; back in its slab
full, partial, free: the lists of slabs with none, some or all slots free
colour: how many cache lines into its slab the first object starts";

const SLABINFO: &str = "\
active_objs, num_objs: slots that are live or parked, and all slots
objsize, objperslab, pagesperslab: a slot's bytes; a slab's slots and pages
limit, batchcount: what a CPU's array holds; what a refill or a flush moves
sharedfactor, sharedavail: batches that a shared array holds; objects in it
active_slabs, num_slabs: slabs with an active object, and all slabs
listallocs, maxobjs: objects that ever left slabs; the most out at once
grown, reaped: slabs made, and released (on SLAB, only by the reaper)
error, maxfreeable: failed allocations; the most empty slabs on a node
nodeallocs, remotefrees: objects taken from, and freed for, another node
alienoverflow: how often an alien array was full
allochit, allocmiss, freehit, freemiss: calls that the CPU's own stock could
  serve, and could not";

const SLABTOP: &str = "\
OBJS, ACTIVE, USE: all slots; those that are live or parked; their share
OBJ SIZE: the bytes of a slot
SLABS, OBJ/SLAB, CACHE SIZE: its slabs, the slots of each, and their bytes";

const ZONE: &str = "Node, zone: a node's memory below 4 GiB is its zone DMA, and the rest Normal";

const PAGETYPEINFO: &str = "\
Page block: 1024 pages that have one type, to which their freed blocks go
Unmovable, Movable, Reclaimable: pages that stay; that could be copied
  elsewhere; that come back when memory is short
Free pages count: despite the name, the free blocks of each order
Number of blocks: the pageblocks of each type";

const ZONEINFO: &str = "\
free: free pages, without those on the CPUs' lists
min: the reserve, which an ordinary request must leave
low, high: where Linux starts and stops reclaiming in the background
spanned, present, managed: pages with holes; without; that buddy was given
protection: what else a request must leave, if it is for DMA; if for any zone
count, high, batch: a CPU's pages; its limit; how many move at a time
start_pfn: the number of the zone's first frame";

const BUDDYMAP: &str = "\
addr, order, state: the block of 2^order pages around the address
type: the list that it is on, or what it was allocated as
pageblock: the type of the 1024 pages around it; a steal can make them differ
buddy: the other half of the next larger block. If whole and free, they merge.
blocks, next to be used: the length of one type's free list, and its head";

const MEMINFO: &str = "\
ram_pages: boot_pages + total_pages
boot_pages: what buddy never got: the image, tables, descriptors and stacks
total_pages: free_pages + slab_pages + monitor_pages + alloc_pages
free_pages, percpu_pages: all free pages; those of them on the CPUs' lists
reserve_pages: how many of them an ordinary request must leave
slab_pages: those of all slabs, and of kmalloc's large blocks
monitor_pages: those of the monitor's lists of kept objects
alloc_pages: those that the command of that name has given
cpus, nodes, node: the cores that are online; the nodes; whose line this is";

const BOOTSTRAP: &str = "\
slab_state: how far the heap has started: DOWN, not at all; PARTIAL, its first
  cache works; PARTIAL_NODE, nodes can be allocated; UP, kmalloc works; FULL";

const LOCKSTAT: &str = "\
cache: the locks of its nodes' lists and barns, or on SLOB of the pages that
  it uses. A cache whose locks were not taken is left out.
zone, node: the lock of that zone's free lists
acquisitions: how often it was taken, by commands that only look too
contentions: how often another core held it, so that the taker had to wait";

const EXPLAIN: &str = "\
xN: so many calls, or steps, went the same way
hit: the CPU's own stock served the call, with no lock
grew, released: a slab was made of new pages, or its pages were given back
split, merged: buddy halved a block, or joined one with its buddy
stole: free blocks moved from one migrate type's lists to another's";

const WHATIS: &str = "\
kind: what is there: an object, its guards, a large block, a page, a stack...
cache, object, offset: the object's cache and start, and how far in this is
past_end: how far beyond the object's end it is
state, parked: live or free; whose stock holds it, if it is not in its slab
slab, bytes: the start and the size of the slab or the large block
page, frame, zone: the number of its frame, or of the one described; its zone
order, run_page: buddy's block has 2^order pages; an exact run's first frame
section, symbol: the part of the kernel's image, and the function
cpu, stack: whose stack it is, and which of its two";

const LEAKS: &str = "\
objects, bytes: what is live of one cache, from one place
cache, site: that cache, and the line or function that allocated them
sites, total_objects, total_bytes: how many such lines there are; their sums
samples: on how many sampled allocations an estimate rests
peak_held_bytes, peak_live_bytes: the most ever held, and ever live";

const GROUP: &str = "\
groups, group: how many there are, and each one's name
limit, usage, peak: the bytes that it may have, has, and has had at the most
current: 1 for the group that pays for accounted allocations";

const STRESS: &str = "\
ops, in_interrupts: allocations and frees, and those in the timer's handler
errors: damaged objects, heap bugs, and calls that failed without cause
leaked_pages: pages that did not come back in the end
seed: what the random numbers started from";

const REPLAY: &str = "\
events, allocs, frees, null: the trace's events, by kind; those of no object
unknown_frees, reused: frees of nothing live; allocations at a live address
cross_cpu_frees, remote_frees: frees on another CPU, in the trace and here
peak_..., end_...: when most was held, and after the last event
..._pages: the pages held. Their bytes are requested, or lost to rounding, or
  metadata, or free in slabs, or parked in stocks.
hit_percent: allocations that a CPU's own stock served
slabs_made, slabs_released: trips to the page allocator
failed, corrupt, leaked_pages: requests refused; objects damaged; pages left";

const BENCH: &str = "\
allocator, workload: who did what
instructions, nanoseconds: the cost of an allocation and its free
asked_bytes, held_pages: what was live, and what the heap held for it
first_peak, kept, second_peak, reaped: pages held at a burst's peak, after it,
  at the peak of a burst of another size, and after reaping";

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input::help::HELP;

    #[test]
    fn each_line_fits_a_terminal_after_its_indent() {
        for allocator in Allocator::ALL {
            let mut lines = HELP.iter().flat_map(|help| of(help.name(), allocator));
            assert_eq!(lines.find(|line| line.len() > 78), None);
        }
    }
}

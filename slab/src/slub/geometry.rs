//! How SLUB lays out a cache's slabs, and how many it keeps.

use super::state::MAX_OBJECTS;
use crate::address::align_up;
use crate::backend::Shape;
use crate::spec::WORD;
use crate::{Config, MAX_ORDER};

/// A size of slab.
#[doc(alias = "kmem_cache_order_objects")]
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct OrderObjects {
    pub(super) order: u8,
    pub(super) objects: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Geometry {
    /// Where in a free slot the link to the next one is.
    pub(super) offset: usize,
    pub(super) size: usize,
    /// Where the object ends, rounded up to a word.
    pub(super) inuse: usize,
    /// The preferred slab.
    pub(super) oo: OrderObjects,
    /// The smallest, for when memory is fragmented.
    pub(super) min: OrderObjects,
    /// A node that has this many partial slabs releases those that become empty.
    pub(super) min_partial: usize,
    /// About how many free objects a CPU keeps in partial slabs.
    pub(super) cpu_partial: usize,
    /// The same in slabs, each taken to be half full.
    pub(super) cpu_partial_slabs: usize,
}

impl Geometry {
    pub(super) fn new(shape: Shape, page_size: usize, cpus: usize, config: &Config) -> Option<Self> {
        let inuse = align_up(shape.size, WORD);
        // In the middle, a small overflow from either neighbour misses the link.
        let (offset, end) =
            if shape.keeps_contents { (inuse, inuse + WORD) } else { (shape.size / 2 / WORD * WORD, inuse) };
        let size = align_up(end, shape.align);
        let slab = |order: u8| OrderObjects { order, objects: (page_size << order) / size };
        let min = (0..=MAX_ORDER).map(slab).find(|slab| slab.objects > 0)?;

        let countable = (0..=MAX_ORDER).take_while(|&order| slab(order).objects <= MAX_OBJECTS).last()?;
        let lowest = config.slub_min_order.min(countable);
        let highest = config.slub_max_order.min(countable);
        let wanted = match config.slub_min_objects {
            0 => 4 * (cpus.ilog2() as usize + 2),
            objects => objects,
        };
        let frugal = |objects: usize, fraction: usize| {
            let wastes_little =
                |slab: &OrderObjects| (page_size << slab.order) % size <= (page_size << slab.order) / fraction;
            (lowest..=highest).map(slab).filter(|slab| slab.objects >= objects).find(wastes_little)
        };
        let mut counts = (2..=wanted.min(slab(highest).objects)).rev();
        let oo = counts.find_map(|objects| [16, 8, 4].into_iter().find_map(|fraction| frugal(objects, fraction)));
        let oo = oo.unwrap_or(slab(min.order.max(lowest)));

        let cpu_partial: usize = match size {
            _ if size >= page_size => 6,
            1024.. => 24,
            256.. => 52,
            _ => 120,
        };
        let min_partial = (size.ilog2() as usize / 2).clamp(5, 10);
        let cpu_partial_slabs = (2 * cpu_partial).div_ceil(oo.objects);
        Some(Self { offset, size, inuse, oo, min, min_partial, cpu_partial, cpu_partial_slabs })
    }
}

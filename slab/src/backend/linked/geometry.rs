//! How a cache's slabs are laid out.

#![deny(unsafe_code)]

use core::ops::RangeInclusive;

use super::state::MAX_OBJECTS;
use crate::api::platform::{MAX_ORDER, Platform};
use crate::api::spec::WORD;
use crate::backend::hooks::Hooks;
use crate::backend::setup::{Plan, Shape};
use crate::raw::machine::Machine;
use crate::raw::memory::align_up;

/// A size of slab.
#[doc(alias = "kmem_cache_order_objects")]
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct OrderObjects {
    pub(crate) order: u8,
    pub(crate) objects: usize,
}

#[derive(Clone, Copy)]
pub(crate) struct Geometry {
    /// Where in a free slot the link to the next one is.
    pub(crate) offset: usize,
    /// The secret that links are mixed with, in a hardened cache.
    pub(super) random: usize,
    pub(crate) size: usize,
    /// Where the object ends, rounded up to a word.
    pub(crate) inuse: usize,
    /// The preferred slab.
    pub(crate) oo: OrderObjects,
    /// The smallest, for when memory is fragmented.
    pub(crate) min: OrderObjects,
}

/// What the choice of a slab's order is made from.
pub(crate) struct OrderSearch {
    page_size: usize,
    size: usize,
    orders: RangeInclusive<u8>,
    /// How many objects a slab should hold. The highest order holds that many.
    pub(crate) wanted: usize,
    /// The same if the heap's settings say so, and otherwise 1.
    pub(crate) asked: usize,
}

impl OrderSearch {
    /// The lowest order that holds so many objects, and wastes at most 1/`fraction` of the slab.
    #[doc(alias = "calc_slab_order")]
    pub(crate) fn lowest(&self, objects: usize, fraction: usize) -> Option<u8> {
        self.orders.clone().find(|order| {
            let bytes = self.page_size << order;
            bytes / self.size >= objects && bytes % self.size <= bytes / fraction
        })
    }
}

impl Geometry {
    /// Lays a cache out. If `choose_order` finds none, a slab has the lowest that holds an object.
    #[doc(alias("calculate_sizes", "calculate_order"))]
    pub(crate) fn plan<P: Platform>(
        machine: &Machine<P>,
        shape: Shape,
        choose_order: impl FnOnce(&OrderSearch) -> Option<u8>,
    ) -> Option<(Plan, Self)> {
        let config = machine.config();
        let inuse = align_up(shape.size, WORD);
        let link_follows = shape.keeps_contents() || config.keeps_links_from_zeroing();
        // In the middle, a small overflow from either neighbour misses the link.
        let offset = if link_follows { inuse } else { shape.size / 2 / WORD * WORD };
        let size = align_up(inuse.max(offset + WORD), shape.align);
        let slab = |order: u8| OrderObjects { order, objects: (P::PAGE_SIZE << order) / size };
        let min = (0..=MAX_ORDER).map(slab).find(|slab| slab.objects > 0)?;

        let countable = (0..=MAX_ORDER).take_while(|&order| slab(order).objects <= MAX_OBJECTS).last()?;
        let lowest = config.slub_min_order.min(countable);
        let highest = config.slub_max_order.min(countable);
        let wanted = match config.slub_min_objects {
            0 => 4 * (machine.topology().cpus.ilog2() as usize + 2),
            objects => objects,
        };
        let wanted = wanted.min(slab(highest).objects);
        let asked = config.slub_min_objects.min(wanted).max(1);
        let search = OrderSearch { page_size: P::PAGE_SIZE, size, orders: lowest..=highest, wanted, asked };
        let geometry = Self {
            offset,
            random: config.harden.map_or(0, |_| machine.random.next() as usize | 1),
            size,
            inuse,
            oo: slab(choose_order(&search).unwrap_or(min.order.max(lowest))),
            min,
        };
        // A slab is aligned to its size, and its first slot is at its start.
        Some((Plan { size, align: 1 << size.trailing_zeros(), hooks: Hooks::empty(), is_off_slab: false }, geometry))
    }

    /// Whether a slot starts `offset` bytes into slots that are `span` bytes long.
    #[inline]
    pub(crate) fn is_slot(&self, offset: usize, span: usize) -> bool {
        offset < span && offset.is_multiple_of(self.size)
    }
}

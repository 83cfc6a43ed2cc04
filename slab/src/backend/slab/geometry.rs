//! How SLAB lays out a cache's slabs, and how large it makes the arrays.

#![deny(unsafe_code)]

use core::fmt;

use super::tune::Tunables;
use crate::api::flags::CacheFlags;
use crate::api::platform::MAX_ORDER;
use crate::backend::setup::Shape;
use crate::raw::memory::align_up;

/// No slot is smaller.
pub(super) const MIN_SIZE: usize = 16;

/// Where a slab's list of free indices is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Layout {
    /// In one of the slab's free objects.
    ObjFreelist,
    /// In a block from kmalloc.
    OffSlab,
    /// At the slab's end.
    OnSlab,
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(["objfreelist", "off-slab", "on-slab"][*self as usize])
    }
}

/// What the geometry depends on, besides the cache.
pub(super) struct Limits<'a> {
    pub(super) page_size: usize,
    pub(super) cache_line: usize,
    pub(super) slab_max_order: u8,
    /// Whether free objects are to hold nothing but zeros.
    pub(super) init_on_free: bool,
    /// The slot size of the kmalloc class for a free list of so many bytes, if that class exists
    /// and is not off-slab itself.
    pub(super) freelist_class: &'a dyn Fn(usize) -> Option<usize>,
}

/// The width of a free-list index, and how many objects a slab may therefore hold.
pub(super) const fn index_width_and_most(page_size: usize) -> (usize, usize) {
    if page_size / MIN_SIZE <= 256 { (1, 255) } else { (2, MAX_OBJECTS) }
}

/// No slab holds more, on any page size.
pub(super) const MAX_OBJECTS: usize = 4096;

#[derive(Clone, Copy)]
pub(crate) struct Geometry {
    pub(super) size: usize,
    /// 2³² / `size`, rounded up: multiplying by it divides a multiple of `size` exactly.
    pub(super) reciprocal_buffer_size: u64,
    /// How many objects a slab holds.
    pub(super) num: usize,
    pub(super) gfporder: u8,
    pub(super) layout: Layout,
    pub(super) freelist_size: usize,
    /// How many colours there are.
    pub(super) colour: usize,
    /// How many bytes apart they are.
    pub(super) colour_off: usize,
}

/// A slab of one order.
#[derive(Clone, Copy)]
struct Fit {
    order: u8,
    num: usize,
    left_over: usize,
}

impl Geometry {
    pub(super) fn new(shape: Shape, limits: &Limits) -> Option<Self> {
        let size = align_up(shape.size.max(MIN_SIZE), shape.align);
        let (index_size, _) = index_width_and_most(limits.page_size);
        let fit = |layout| Some((layout, choose_order(size, layout, shape, limits)?));
        let may_use_object = !shape.keeps_contents() && !limits.init_on_free;
        let in_object = |(_, fit): &(_, Fit)| may_use_object && fit.num * index_size <= shape.size;
        let (layout, Fit { order, num, left_over }) = fit(Layout::ObjFreelist)
            .filter(in_object)
            .or_else(|| fit(Layout::OffSlab).filter(|(_, fit)| fit.left_over < fit.num * index_size))
            .or_else(|| fit(Layout::OnSlab))?;
        let colour_off = limits.cache_line.max(shape.align);
        Some(Self {
            size,
            reciprocal_buffer_size: u64::from(u32::MAX / size as u32) + 1,
            num,
            gfporder: order,
            layout,
            freelist_size: num * index_size,
            colour: left_over / colour_off,
            colour_off,
        })
    }

    /// The index of the slot that is `offset` bytes from the first.
    #[doc(alias = "obj_to_index")]
    #[inline]
    pub(super) fn index(&self, offset: usize) -> usize {
        ((offset as u64 * self.reciprocal_buffer_size) >> 32) as usize
    }
}

/// The lowest order that wastes little, or at which the search is told to stop.
#[doc(alias("calculate_slab_order", "cache_estimate"))]
fn choose_order(size: usize, layout: Layout, shape: Shape, limits: &Limits) -> Option<Fit> {
    let (index_size, max_objects) = index_width_and_most(limits.page_size);
    let cost = if layout == Layout::OnSlab { size + index_size } else { size };
    let list_is_cheap = |num| (limits.freelist_class)(num * index_size).is_some_and(|class| class <= shape.size / 2);
    let fits = (0..=MAX_ORDER)
        .map(|order| (order, limits.page_size << order))
        .map(|(order, bytes)| Fit { order, num: bytes / cost, left_over: bytes % cost })
        .take_while(|fit| fit.num <= max_objects)
        .filter(|fit| fit.num > 0 && (layout != Layout::OffSlab || list_is_cheap(fit.num)));
    let settles = |fit: &Fit| {
        shape.flags.contains(CacheFlags::RECLAIM_ACCOUNT)
            || fit.order >= limits.slab_max_order
            || fit.left_over <= (limits.page_size << fit.order) / 8
    };
    fits.clone().find(settles).or_else(|| fits.last())
}

/// The tunables that a cache starts with.
#[doc(alias = "enable_cpucache")]
pub(super) fn default_tunables(size: usize, page_size: usize, cpus: usize) -> Tunables {
    let limit: usize = match size {
        0..=256 => 120,
        257..=1024 => 54,
        _ if size <= page_size => 24,
        _ if size <= 128 << 10 => 8,
        _ => 1,
    };
    Tunables { limit, batchcount: limit.div_ceil(2), shared: if size <= page_size && cpus > 1 { 8 } else { 0 } }
}

//! Making slabs and releasing them, with no lock held and interrupts as the caller had them.

use core::sync::atomic::Ordering::Relaxed;

use super::LinkedSlabs;
use super::frozen::FrozenSlab;
use super::geometry::{Geometry, OrderObjects};
use super::page::SlubPage;
use crate::api::platform::Platform;
use crate::api::step::Event;
use crate::backend::context::Context;
use crate::raw::page::NO_TAG;
use crate::raw::pages::Source;
use crate::raw::slab::{EmptySlabs, SlabLayout};

// SAFETY: `grow_by` takes slabs of one of the geometry's two orders, with the first slot at the start.
unsafe impl SlabLayout for Geometry {
    #[inline]
    fn slot_size(&self) -> usize {
        self.size
    }

    #[inline]
    fn slots_in(&self, order: u8) -> usize {
        if order == self.oo.order { self.oo.objects } else { self.min.objects }
    }
}

impl<P: Platform, X: Default + Sync> LinkedSlabs<P, X> {
    /// Makes a slab of the preferred order, or else of the least. All its slots are the caller's.
    #[doc(alias = "allocate_slab")]
    #[inline(always)]
    pub(crate) fn grow(&self, cx: Context<P>, source: Source) -> Option<FrozenSlab> {
        let mut size = if source.is_reserve() { self.geometry.min } else { self.geometry.oo };
        loop {
            match self.grow_by(cx, source, size) {
                None if size != self.geometry.min => size = self.geometry.min,
                slab => return slab,
            }
        }
    }

    /// Makes a slab of one of the geometry's two sizes.
    #[doc(alias = "alloc_slab_page")]
    #[inline(always)]
    pub(crate) fn grow_by(&self, cx: Context<P>, source: Source, size: OrderObjects) -> Option<FrozenSlab> {
        let mut slab = cx.new_slab::<SlubPage>(size.order, source)?;
        cx.prepare(&self.geometry, &mut slab);
        let slab = self.link_all(cx, slab);
        slab.open(NO_TAG);
        self.nodes.of(source.node).slabs_of_order(size.order, &self.geometry).fetch_add(1, Relaxed);
        if source.is_reserve() {
            cx.reserve_slab_came();
        }
        cx.note(Event::Grew { order: size.order, node: source.node.number(), colour: None });
        Some(slab)
    }

    #[doc(alias = "discard_slab")]
    #[inline(always)]
    pub(crate) fn release_slabs(&self, cx: Context<P>, empty: EmptySlabs<SlubPage>) {
        empty.release_each(|slab| cx.release(&self.geometry, slab));
    }
}

//! A cache's slabs and free objects, as plain values.

use core::ops::Range;

use arrayvec::ArrayVec;

use crate::api::error::Error;
use crate::api::info::Place;
use crate::api::platform::Platform;
use crate::backend::contract::{Backend, Holder, Inspect, SlabView};
use crate::heap::cache::KmemCache;
use crate::raw::page::View;

/// How many of the slabs that hints point into are looked at.
const HINTED: usize = 64;

/// What [`KmemCache::walk`] shows.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Part {
    /// A slab, or one of SLOB's pages.
    #[non_exhaustive]
    Slab {
        /// What its list is called. A full slab may be on none.
        list: Option<&'static str>,
        /// The CPU that holds it, unless its node does.
        cpu: Option<usize>,
        /// All of its memory.
        bytes: Range<usize>,
        /// The part of that which is slots, or SLOB's blocks.
        slots: Range<usize>,
    },
    /// A free slot, or a free block of SLOB's.
    #[non_exhaustive]
    Free {
        /// Where it is kept.
        place: Place,
        /// What the allocator calls the place that is [`Place::Cpu`], such as `array`.
        stock: &'static str,
        /// Its memory.
        bytes: Range<usize>,
    },
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// Shows `visit` the cache's slabs, and then all that is free in them. Other slots are in use.
    ///
    /// Nothing leads from a cache to a full slab that is on no list. Such a slab is shown only if it
    /// is among the first 64 of the cache's that the addresses in `hints` point into.
    ///
    /// `visit` may run on any CPU, with a lock held: if it calls the heap, that may deadlock.
    pub fn walk(&self, hints: impl Iterator<Item = usize>, visit: &mut (dyn FnMut(Part) + Send)) -> Result<(), Error> {
        let all = self.heap.machine.all_cpus()?;
        let cx = self.watched();
        let info = self.info();
        let mut listed = 0;
        self.backend.visit_slabs(cx, all, &mut |SlabView { list, holder, bytes, slots }| {
            let cpu = if let Holder::Cpu(cpu) = holder { Some(cpu) } else { None };
            listed += 1;
            visit(Part::Slab { list: Some(list), cpu, bytes, slots });
        });
        if listed < info.slabs && info.objects_per_slab > 0 {
            let mut unlisted = self.hinted_slabs(hints, info.slabs);
            self.backend.visit_slabs(cx, all, &mut |slab| unlisted.retain(|bytes| *bytes != slab.bytes));
            for bytes in unlisted {
                let slots = bytes.start..bytes.start + (bytes.len() / self.size).min(info.objects_per_slab) * self.size;
                visit(Part::Slab { list: None, cpu: None, bytes, slots });
            }
        }
        let stock = B::Cache::<P>::STOCK;
        self.backend.visit_free(cx, all, &mut |(place, bytes)| visit(Part::Free { place, stock, bytes }));
        Ok(())
    }

    /// The first of the cache's slabs, of which it has `slabs`, that some addresses point into.
    fn hinted_slabs(&self, hints: impl Iterator<Item = usize>, slabs: usize) -> ArrayVec<Range<usize>, HINTED> {
        let mut found = ArrayVec::new();
        let pages = hints.filter_map(|address| self.heap.machine.try_slab_of(address));
        for slab in pages.filter(|slab| slab.is_open_for(self.watched().owner())) {
            let bytes = slab.base::<P>()..slab.base::<P>() + slab.bytes::<P>();
            if !found.contains(&bytes) {
                found.push(bytes);
            }
            if found.len() == slabs.min(HINTED) {
                break;
            }
        }
        found
    }
}

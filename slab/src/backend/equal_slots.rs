//! What follows from a cache having slabs of its own, cut into equal slots.

use super::context::{Context, Sink};
use super::contract::{Extent, FindSlots, Inspect, Located, Seeker};
use crate::api::info::{CacheInfo, Census, Place};
use crate::raw::cpu::AllCpus;
use crate::raw::page::Page;
use crate::raw::slab::SlabLayout;
use crate::raw::slot::{SlotRef, SlotRow};

/// A back end that implements this has [`FindSlots`].
///
/// # Safety
/// The layout and the rows that it gives are this cache's.
pub(crate) unsafe trait EqualSlots: Inspect {
    fn layout(&self) -> &impl SlabLayout;

    /// Like [`FindSlots::visit_slots`], a slab at a time.
    fn visit_rows(
        &self,
        cx: Context<Self::Platform, impl Sink>,
        from: Option<&'static Page>,
        seek: Seeker<Self::Platform, SlotRow>,
    );

    #[inline(always)]
    fn slot_size(&self) -> usize {
        self.layout().slot_size()
    }

    /// The slab and the slot around an address, if they are this cache's. Unless something keeps
    /// the slab, the answer may be stale.
    #[inline(always)]
    fn slot_around(&self, cx: Context<Self::Platform, impl Sink>, address: usize) -> Option<(&'static Page, usize)> {
        let slab = cx.machine().try_slab_of(address).filter(|slab| slab.is_owned_by(cx.owner()))?;
        Some((slab, self.layout().row(slab).around(address)?))
    }
}

// SAFETY: every slot is taken from a row of this cache's.
unsafe impl<T: EqualSlots> FindSlots for T {
    fn spacing(&self) -> usize {
        self.slot_size()
    }

    #[inline(always)]
    fn extent(&self, cx: Context<T::Platform, impl Sink>, slot: SlotRef) -> Extent {
        Extent { block: slot.address()..slot.address() + self.slot_size(), room: cx.object_size() }
    }

    unsafe fn locate(&self, cx: Context<T::Platform, impl Sink>, address: usize) -> Located {
        self.slot_around(cx, address).map_or(Located::Gap, |(_, slot)| Located::Slot(slot))
    }

    #[inline(always)]
    fn starts_slot(&self, cx: Context<T::Platform, impl Sink>, address: usize) -> bool {
        self.slot_around(cx, address).is_some_and(|(_, slot)| slot == address)
    }

    fn visit_slots(&self, cx: Context<T::Platform, impl Sink>, from: Option<usize>, seek: Seeker<T::Platform, usize>) {
        let first = from.and_then(|address| cx.machine().try_slab_of(address));
        if first.is_some() == from.is_some() {
            self.visit_rows(cx, first, &mut |cpu, row| row.addresses().try_for_each(|slot| seek(cpu, slot)));
        }
    }

    fn census(&self, cx: Context<T::Platform, impl Sink>, all: AllCpus) -> Census {
        let mut census = Census::default();
        self.visit_free(cx, all, &mut |(place, bytes)| match place {
            Place::Slab => census.free_bytes += bytes.len(),
            _ => census.parked_bytes += bytes.len(),
        });
        let mut info = CacheInfo::default();
        self.count(cx, &mut info);
        let idle = (census.free_bytes + census.parked_bytes) / self.slot_size();
        Census { live: info.total_objects.saturating_sub(idle), ..census }
    }
}

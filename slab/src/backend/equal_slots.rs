//! What follows from a cache having slabs of its own, cut into equal slots.

use super::context::Context;
use super::contract::{Extent, FindSlots, Located, Seeker};
use crate::api::flags::Extras;
use crate::api::platform::{Platform, keeps};
use crate::raw::page::Page;
use crate::raw::slab::SlabLayout;
use crate::raw::slot::{SlotRef, SlotRow};

/// A back end that implements this has [`FindSlots`].
///
/// # Safety
/// The layout and the rows that it gives are this cache's.
pub(crate) unsafe trait EqualSlots {
    type Platform: Platform;

    fn layout(&self) -> &impl SlabLayout;

    /// Like [`FindSlots::visit_slots`], a slab at a time.
    fn visit_rows(
        &self,
        cx: Context<Self::Platform>,
        from: Option<&'static Page>,
        seek: Seeker<Self::Platform, SlotRow>,
    );

    #[inline]
    fn slot_size(&self) -> usize {
        self.layout().slot_size()
    }

    /// The slab and the slot around an address, if they are this cache's. Unless something keeps
    /// the slab, the answer may be stale.
    #[inline(always)]
    fn slot_around(&self, cx: Context<Self::Platform>, address: usize) -> Option<(&'static Page, usize)> {
        let slab = cx.try_slab_of(address).filter(|slab| slab.is_owned_by(cx.owner()))?;
        Some((slab, self.layout().row(slab).around(address)?))
    }
}

// SAFETY: every slot is taken from a row of this cache's.
unsafe impl<T: EqualSlots> FindSlots<T::Platform> for T {
    fn spacing(&self) -> usize {
        self.slot_size()
    }

    #[inline(always)]
    fn extent(&self, cx: Context<T::Platform>, slot: SlotRef) -> Extent {
        Extent { block: slot.address()..slot.address() + self.slot_size(), room: cx.object_size() }
    }

    unsafe fn locate(&self, cx: Context<T::Platform>, address: usize) -> Located {
        self.slot_around(cx, address).map_or(Located::Gap, |(_, slot)| Located::Slot(slot))
    }

    #[inline(always)]
    fn starts_slot(&self, cx: Context<T::Platform>, address: usize) -> bool {
        self.slot_around(cx, address).is_some_and(|(_, slot)| slot == address)
    }

    fn visit_slots(&self, cx: Context<T::Platform>, from: Option<usize>, seek: Seeker<T::Platform, usize>) {
        let first = from.and_then(|address| cx.try_slab_of(address));
        if keeps::<T::Platform>(Extras::DEBUGGING) && first.is_some() == from.is_some() {
            self.visit_rows(cx, first, &mut |cpu, row| row.addresses().try_for_each(|slot| seek(cpu, slot)));
        }
    }
}

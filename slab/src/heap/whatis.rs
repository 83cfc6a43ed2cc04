//! Saying what is at an address.

use super::state::{AnyHeap, Inspector};
use crate::api::error::Error;
use crate::api::info::{Place, Whatis};
use crate::api::platform::Platform;
use crate::api::spec::WORD;
use crate::backend::contract::Located;
use crate::debug::header::Life;
use crate::raw::memory::align_up;
use crate::raw::page::View;
use crate::raw::slot::SlotRef;

impl<P: Platform> AnyHeap<P> {
    /// # Safety
    /// As for [`Heap::whatis`](crate::Heap::whatis), which this is.
    pub(crate) unsafe fn whatis(&self, address: usize, inspector: Inspector<P>) -> Result<Option<Whatis>, Error> {
        let all = self.machine.all_cpus()?;
        let _look = self.machine.look();
        let observer = self.config().observer;
        if let Some(pool) = self.pool_around(address) {
            return Ok(Some(self.whatis_guarded(pool, address)));
        }
        let Some(page) = self.machine.try_page(address) else { return Ok(None) };
        let Some(cache) = self.cache_at(page.owner()) else { return Ok(self.whatis_large(address)) };
        let base = address & page.bytes::<P>().wrapping_neg();
        let mut found = Whatis::in_slab(address, base..base + page.bytes::<P>(), page.node().number());
        found.cache = Some(cache.name());
        found.place = inspector(&cache).place_of(cache.context(), all, address);
        // SAFETY: nobody writes to the objects that SLOB looks back through.
        if let Located::Slot(slot) = unsafe { cache.backend.locate(cache.context(), address) } {
            found.object = Some(slot + cache.owner.obj_offset);
            let header = cache
                .find_object(Some(slot), |object| (Some(object.address()) == found.object).then(|| object.header()));
            // SAFETY: the slot is the cache's. If it goes meanwhile, its bounds are only stale.
            let room = cache.backend.extent(cache.context(), unsafe { SlotRef::new(slot) }).room;
            let size = header.filter(|_| cache.checker.guards.red_zone() > 0).map_or(room, |it| it.state.asked.size);
            found.size = Some(size);
            found.red_zone = cache.checker.guards.red_zone();
            if found.red_zone > 0 {
                found.red_zone_after = align_up(room, WORD).saturating_sub(size) + found.red_zone;
            }
            found.allocated = header.and_then(|header| header.allocated.track(observer));
            found.freed = header.and_then(|header| header.freed.track(observer));
            if header.is_some_and(|header| header.state.life == Life::SetAside) {
                found.place = Some(Place::SetAside);
            }
        }
        Ok(Some(found))
    }

    fn whatis_large(&self, address: usize) -> Option<Whatis> {
        let block = self.large.around(&self.machine, address)?;
        let mut found = Whatis::in_slab(address, block.range::<P>(), block.node().number());
        found.object = Some(found.slab.start);
        found.size = Some(self.usable_of_large(block));
        found.place = Some(Place::Live);
        self.large.each_site(&self.machine, Some(block), |_, origin, _| {
            found.large_site = origin.site(self.config().observer)
        });
        Some(found)
    }
}

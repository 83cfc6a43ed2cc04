//! Checking that some bytes may be copied to or from a user.

use core::ops::Range;

use super::large_blocks::LargeBlock;
use super::reports::Audience;
use super::state::AnyHeap;
use crate::api::error::Error;
use crate::api::platform::Platform;
use crate::api::report::{BugKind, Detail};
use crate::api::site::Origin;
use crate::api::spec::Name;
use crate::backend::contract::Located;
use crate::raw::page::View;

impl<P: Platform> AnyHeap<P> {
    /// # Safety
    /// As for [`Heap::check_usercopy`](crate::Heap::check_usercopy), which this is.
    pub(crate) unsafe fn check_usercopy(&self, start: usize, len: usize, origin: Origin) -> Result<(), Error> {
        let _look = self.machine.look();
        let fits = |window: Range<usize>| window.contains(&start) && len <= window.end - start;
        // SAFETY: the cache stays, and on SLOB so does the block. Elsewhere the slot's guards are only
        // read, which even a released slab allows.
        let report = match unsafe { self.slot_at(start) } {
            _ if len == 0 => return Ok(()),
            Some((cache, Located::Slot(slot))) => {
                let object = slot.address() + cache.owner.obj_offset;
                let useroffset = cache.useroffset;
                let usersize = cache.usersize.min(cache.usable(slot).saturating_sub(useroffset));
                if fits(object + useroffset..object + useroffset + usersize) {
                    return Ok(());
                }
                cache.misuse(BugKind::Usercopy, slot, origin).saying(Detail::Copy { len, useroffset, usersize })
            }
            Some((cache, Located::Gap)) => cache.bug(BugKind::Usercopy, start, origin),
            Some((_, Located::Unknown)) => {
                return Err(Error::Unsupported(self.allocator().facts.title, "record of where this object starts"));
            }
            None if let Some(pool) = self.pool_around(start) => {
                let Some(occupant) = pool.nearest(&self.machine, start) else {
                    self.report(self.bug_in(Name::kmalloc(), BugKind::Usercopy, start, origin), Audience::CallerToo);
                    return Err(Error::Usercopy);
                };
                let cache = self.cache_at(occupant.cache).filter(|_| occupant.is_live());
                let (useroffset, usersize) = cache.map_or((0, 0), |cache| (cache.useroffset, cache.usersize));
                let usersize = usersize.min(occupant.size().saturating_sub(useroffset));
                if fits(occupant.object + useroffset..occupant.object + useroffset + usersize) {
                    return Ok(());
                }
                self.bug_of(&occupant, BugKind::Usercopy, origin).saying(Detail::Copy { len, useroffset, usersize })
            }
            None => {
                let usable = |block: &LargeBlock| block.first_slot()..block.first_slot() + self.usable_of_large(block);
                let block = self.large.around(&self.machine, start).map(usable);
                let Some(block) = block.filter(|block| !fits(block.clone())) else { return Ok(()) };
                let detail = Detail::Copy { len, useroffset: 0, usersize: block.len() };
                self.bug_in(Name::kmalloc(), BugKind::Usercopy, block.start, origin).saying(detail)
            }
        };
        self.report(report.at(start), Audience::CallerToo);
        Err(Error::Usercopy)
    }
}

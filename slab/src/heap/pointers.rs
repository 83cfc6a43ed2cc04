//! Pointers that come from outside: to be freed, to be copied from, or to be named.

use core::mem::offset_of;
use core::ops::Range;
use core::panic::Location;

use super::Heap;
use super::cache::KmemCache;
use super::checks::NO_OBJECT;
use super::free::BlockRef;
use super::kfree::Block;
use super::large::LargeBlocks;
use crate::api::error::Error;
use crate::api::info::{Place, Whatis};
use crate::api::platform::Platform;
use crate::api::report::{BugKind, Detail, Report};
use crate::api::site::Origin;
use crate::api::spec::Name;
use crate::backend::context::Owner;
use crate::backend::contract::{Backend, FindSlots, Inspect, Located, Setup};
use crate::backend::hooks::{HookWord, Hooks};
use crate::debug::checker::header_left_at;
use crate::debug::finding::Finding;
use crate::debug::header::Life;
use crate::raw::memory::{address_of, at};
use crate::raw::page::View;
use crate::raw::slot::SlotRef;

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// A report about a slot whose object is itself sound.
    fn misuse(&self, kind: BugKind, slot: SlotRef, origin: Origin) -> Report {
        if !self.is_checked() {
            return self.bug(kind, slot.address(), origin);
        }
        self.write_up(self.with_object(slot, |object, _| object.misuse(kind)), origin)
    }

    /// Reports a pointer that is not to its object's start, or else was to be freed to another cache.
    #[cold]
    #[inline(never)]
    fn report_bad_pointer(&self, slot: SlotRef, address: usize, freed_to: Option<&Self>, origin: Origin) {
        let (kind, detail) = match freed_to.filter(|_| slot.address() + self.owner.obj_offset == address) {
            Some(other) => (BugKind::WrongCache, Detail::FreedTo(other.name())),
            None => (BugKind::InvalidFree, Detail::Text("the pointer is not the start of the object")),
        };
        let report = self.misuse(kind, slot, origin);
        // An object that was never handed out is not what the pointer once led to, and goes unnamed.
        let is_about_object = matches!(report.detail, Detail::None);
        self.heap.report(&if is_about_object {
            report.at(address).saying(detail)
        } else {
            Report { object: address, ..report }
        });
    }
}

impl<P: Platform, B: Backend> Heap<P, B> {
    /// The cache that owns the page around an address, if it is one of this heap's, and what it has
    /// there.
    ///
    /// # Safety
    /// That cache, of whichever heap, is not being destroyed, and [`FindSlots::locate`] may be called.
    /// The slab stays for as long as the slot is used.
    #[inline]
    unsafe fn locate(&self, address: usize) -> Option<(&'static KmemCache<P, B>, Located<SlotRef<'_>>)> {
        let owner = Some(self.machine.try_page(address)?.owner()).filter(|&owner| owner != 0)?;
        // SAFETY: every owner starts with its hooks and its machine's address, and stays meanwhile.
        // `FindSlots` finds only slots of its own cache.
        unsafe {
            let is_ours = at::<usize>(owner + offset_of!(Owner<P>, machine)).read() == address_of(&self.machine);
            let cache: &KmemCache<P, B> =
                (is_ours && !(*at::<HookWord>(owner)).has(Hooks::LARGE)).then(|| &*at(owner))?;
            let found = match cache.backend.locate(cache.watched(), address) {
                Located::Slot(slot) => Located::Slot(SlotRef::new(slot)),
                Located::Gap => Located::Gap,
                Located::Unknown => Located::Unknown,
            };
            Some((cache, found))
        }
    }

    /// Finds what a pointer that is to be freed leads to, or reports why it is bad.
    #[inline]
    pub(super) fn identify(
        &self,
        block: BlockRef,
        expected: Option<&KmemCache<P, B>>,
        origin: Origin,
    ) -> Option<Block<P, B>> {
        let address = block.address();
        // SAFETY: by its invariant the block is not freed meanwhile, and so keeps its slab and its cache.
        let Some((cache, Located::Slot(slot))) = (unsafe { self.locate(address) }) else {
            return self.identify_outside_slots(address, expected, origin);
        };
        let is_expected = expected.is_none_or(|expected| core::ptr::eq(expected, cache));
        if is_expected && slot.address() + cache.owner.obj_offset == address {
            return Some(Block::Object(cache));
        }
        cache.report_bad_pointer(slot, address, expected, origin);
        None
    }

    #[cold]
    #[inline(never)]
    fn identify_outside_slots(
        &self,
        address: usize,
        expected: Option<&KmemCache<P, B>>,
        origin: Origin,
    ) -> Option<Block<P, B>> {
        let bug = |kind, object| self.bug(kind, expected.map_or_else(Name::kmalloc, KmemCache::name), object, origin);
        let report = match self.large.around(&self.machine, address) {
            Some(block) if block.first_slot() == address && expected.is_none() => return Some(Block::Large(block)),
            Some(block) => {
                bug(BugKind::InvalidFree, block.first_slot()).saying(Detail::Text("the pointer is in a large block"))
            }
            None if LargeBlocks::was_freed_at(&self.machine, address) => bug(BugKind::DoubleFree, address),
            None => self
                .freed_before(address, origin)
                .unwrap_or_else(|| bug(BugKind::InvalidFree, address).saying(NO_OBJECT)),
        };
        self.report(&report.at(address));
        None
    }

    /// Recognises, by the header that it left behind, a checked object whose memory has gone back
    /// to SLOB or to the page allocator.
    fn freed_before(&self, object: usize, origin: Origin) -> Option<Report> {
        let header = header_left_at(&self.machine, object).filter(|header| header.state.life == Life::Free)?;
        let cache = self.caches().find(|cache| cache.checker.id == header.state.cache)?;
        Some(cache.write_up(Finding::bare(BugKind::DoubleFree, object, header), origin))
    }

    /// Checks that `len` bytes from `start` may be copied to or from a user: they are not in the
    /// heap at all, or they are inside one object's [window](crate::Spec::usercopy), or inside one
    /// large block. A violation is also reported. SLOB can check only debugged and kmalloc objects.
    ///
    /// # Safety
    /// No cache that `start` points into is being destroyed. On SLOB, the condition of
    /// [`whatis`](Self::whatis) holds too, unless `start` is in a kmalloc block or is debugged, and
    /// nobody frees the object meanwhile.
    #[doc(alias = "__check_heap_object")]
    #[track_caller]
    pub unsafe fn check_usercopy(&self, start: *const u8, len: usize) -> Result<(), Error> {
        let start = start.addr();
        let origin = Origin::Source(Location::caller());
        let fits = |window: Range<usize>| window.contains(&start) && len <= window.end - start;
        // SAFETY: the cache stays, and on SLOB so does the block. Elsewhere the slot's guards are only
        // read, which even a released slab allows.
        let report = match unsafe { self.locate(start) } {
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
                return Err(Error::Unsupported(B::Cache::<P>::TITLE, "record of where this object starts"));
            }
            None => {
                let block = self.large.around(&self.machine, start).map(|block| block.range::<P>());
                let Some(block) = block.filter(|block| !fits(block.clone())) else { return Ok(()) };
                let detail = Detail::Copy { len, useroffset: 0, usersize: block.len() };
                self.bug(BugKind::Usercopy, Name::kmalloc(), block.start, origin).saying(detail)
            }
        };
        self.report(&report.at(start));
        Err(Error::Usercopy)
    }

    /// Says what is at any address, if it is in one of the heap's pages.
    ///
    /// # Safety
    /// Only SLOB asks anything. It looks back through the page for a block's header, so no other
    /// CPU may be writing to the objects that lie before the address there.
    pub unsafe fn whatis(&self, address: usize) -> Result<Option<Whatis>, Error> {
        let all = self.machine.all_cpus()?;
        let observer = self.config().observer;
        let Some(page) = self.machine.try_page(address) else { return Ok(None) };
        let Some(cache) = self.cache_at(page.owner()) else { return Ok(self.whatis_large(address)) };
        let base = address & page.bytes::<P>().wrapping_neg();
        let mut found = Whatis::in_slab(address, base..base + page.bytes::<P>(), page.node().number());
        found.cache = Some(cache.name());
        found.place = cache.backend.place_of(cache.watched(), all, address);
        // SAFETY: nobody writes to the objects that SLOB looks back through.
        if let Located::Slot(slot) = unsafe { cache.backend.locate(cache.watched(), address) } {
            found.object = Some(slot + cache.owner.obj_offset);
            let header = cache
                .find_object(Some(slot), |object| (Some(object.address()) == found.object).then(|| object.header()));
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
        found.place = Some(Place::Live);
        self.large.each_site(&self.machine, Some(block), |_, origin, _| {
            found.large_site = origin.site(self.config().observer)
        });
        Some(found)
    }
}

//! Finding the block that a pointer from outside leads to, and saying what is wrong with one that is to be freed.

use core::alloc::Layout;
use core::mem::offset_of;

use super::large_blocks::{LargeBlock, LargeBlocks};
use super::reports::{Audience, NO_OBJECT};
use super::state::{AnyCache, AnyHeap};
use crate::api::flags::Extras;
use crate::api::platform::{Platform, keeps};
use crate::api::report::{Asked, BugKind, Detail, Report};
use crate::api::site::Origin;
use crate::api::spec::Name;
use crate::backend::context::Owner;
use crate::backend::contract::Located;
use crate::backend::hooks::{HookWord, Hooks};
use crate::debug::checker::header_left_at;
use crate::debug::finding::Finding;
use crate::debug::header::Life;
use crate::raw::cell::PlainAccess;
use crate::raw::memory::{address_of, at};
use crate::raw::page::View;
use crate::raw::slot::SlotRef;

/// What a pointer from the heap leads to.
pub(super) enum Block<P: Platform> {
    Object(&'static AnyCache<P>),
    /// An object of that cache, between guard pages.
    Guarded(&'static AnyCache<P>),
    Large(&'static LargeBlock),
}

impl<P: Platform> Block<P> {
    pub(super) fn cache(self) -> Option<&'static AnyCache<P>> {
        if let Self::Object(cache) | Self::Guarded(cache) = self { Some(cache) } else { None }
    }
}

impl<P: Platform> AnyCache<P> {
    /// A report about a slot whose object is itself sound.
    pub(super) fn misuse(&self, kind: BugKind, slot: SlotRef, origin: Origin) -> Report {
        if !self.is_checked() {
            return self.bug(kind, slot.address(), origin);
        }
        self.write_up(self.with_object(slot, |object, _| object.misuse(kind)), origin)
    }

    /// A report about a pointer that is not to its object's start, or else was to be freed to another cache.
    fn misplaced(&self, slot: SlotRef, address: usize, freed_to: Option<&Self>, origin: Origin) -> Report {
        let (kind, detail) = match freed_to.filter(|_| slot.address() + self.owner.obj_offset == address) {
            Some(other) => (BugKind::WrongCache, Detail::FreedTo(other.name())),
            None => (BugKind::InvalidFree, Detail::Text("the pointer is not the start of the object")),
        };
        let report = self.misuse(kind, slot, origin);
        // An object that was never handed out is not what the pointer once led to, and goes unnamed.
        let is_about_object = matches!(report.detail, Detail::None);
        if is_about_object { report.at(address).saying(detail) } else { Report { object: address, ..report } }
    }
}

impl<P: Platform> AnyHeap<P> {
    /// The cache that owns the page around an address, if it is one of this heap's, and what it has
    /// there.
    ///
    /// # Safety
    /// That cache, of whichever heap, is not being destroyed, and the back end's `locate` may be called.
    /// The slab stays for as long as the slot is used.
    #[inline]
    pub(super) unsafe fn slot_at(&self, address: usize) -> Option<(&'static AnyCache<P>, Located<SlotRef<'_>>)> {
        let owner = Some(self.machine.try_page(address)?.owner()).filter(|&owner| owner != 0)?;
        // SAFETY: every owner starts with its hooks and its machine's address, and stays meanwhile.
        // `FindSlots` finds only slots of its own cache.
        unsafe {
            let is_ours = at::<usize>(owner + offset_of!(Owner<P>, machine)).read() == address_of(&self.machine);
            let cache: &AnyCache<P> =
                (is_ours && !(*at::<HookWord>(owner)).all().contains(Hooks::LARGE)).then(|| &*at(owner))?;
            let found = match cache.backend.locate(cache.context(), address) {
                Located::Slot(slot) => Located::Slot(SlotRef::new(slot)),
                Located::Gap => Located::Gap,
                Located::Unknown => Located::Unknown,
            };
            Some((cache, found))
        }
    }

    /// The object or large block that starts at any address.
    ///
    /// # Safety
    /// If it is in a block, nobody else frees that meanwhile.
    pub(super) unsafe fn identify(&self, address: usize) -> Option<Block<P>> {
        if self.pool_around(address).is_some() {
            // SAFETY: a live object keeps its cache.
            return self.guarded_at(address).map(|occupant| Block::Guarded(unsafe { &*at(occupant.cache) }));
        }
        let _look = self.machine.look();
        // SAFETY: the block keeps its slab and its cache.
        match unsafe { self.slot_at(address) } {
            Some((cache, Located::Slot(slot))) if slot.address() + cache.owner.obj_offset == address => {
                Some(Block::Object(cache))
            }
            _ => self.large.starting_at(self.machine.try_page(address)?, address).map(Block::Large),
        }
    }

    /// Reports it if the heap knows what a block was asked for with, and that is not this layout. The block can be
    /// freed or resized all the same, since that never goes by the layout.
    ///
    /// # Safety
    /// As for [`identify`](Self::identify).
    #[inline(always)]
    pub(crate) unsafe fn check_layout(&self, address: usize, layout: Layout) {
        if keeps::<P>(Extras::DEBUGGING) && self.knows_layouts.get() {
            // SAFETY: the condition is the same.
            unsafe { self.compare_layout(address, Asked { size: layout.size(), align: layout.align() }) };
        }
    }

    /// # Safety
    /// As for [`identify`](Self::identify).
    #[cold]
    #[inline(never)]
    unsafe fn compare_layout(&self, address: usize, given: Asked) {
        let (kind, origin) = (BugKind::WrongLayout, Origin::Global);
        let is_wrong = |asked: &Asked| !asked.agrees_with(given);
        // SAFETY: the block keeps its slab and its cache. A bad pointer is for the free itself to report.
        let found = match unsafe { self.identify(address) } {
            Some(Block::Object(cache)) if cache.is_checked() => {
                // SAFETY: `identify` has found that slot.
                let slot = unsafe { SlotRef::new(address - cache.owner.obj_offset) };
                let state = cache.with_object(slot, |object, _| object.header().state);
                let asked = (state.life == Life::Live).then_some(state.asked);
                asked.filter(is_wrong).map(|asked| (asked, cache.misuse(kind, slot, origin)))
            }
            Some(Block::Guarded(_)) => {
                let occupant = self.guarded_at(address).filter(|occupant| is_wrong(&occupant.header.state.asked));
                occupant.map(|occupant| (occupant.header.state.asked, self.bug_of(&occupant, kind, origin)))
            }
            Some(Block::Large(block)) => {
                let asked = self.asked_of_large(block).filter(is_wrong);
                asked.map(|asked| (asked, self.misuse_of_large(block, kind, origin)))
            }
            _ => None,
        };
        if let Some((asked, report)) = found {
            self.report(report.saying(Detail::Layouts { asked, given }), Audience::Observer);
        }
    }

    /// Reports why a pointer cannot be freed to the `expected` cache or, without one, by `kfree`.
    ///
    /// # Safety
    /// As for [`identify`](Self::identify).
    #[cold]
    #[inline(never)]
    pub(super) unsafe fn report_bad_pointer(
        &self,
        address: usize,
        expected: Option<&AnyCache<P>>,
        origin: Origin,
        audience: Audience,
    ) {
        let _look = self.machine.look();
        // SAFETY: the block keeps its slab and its cache.
        let report = match unsafe { self.slot_at(address) } {
            Some((cache, Located::Slot(slot))) => cache.misplaced(slot, address, expected, origin),
            _ if let Some(pool) = self.pool_around(address) => self.bad_pointer_in(pool, address, expected, origin),
            _ => self.outside_slots(address, expected.map_or_else(Name::kmalloc, AnyCache::name), origin).at(address),
        };
        self.report(report, audience);
    }

    /// A report about a pointer that is in no slot, and was to be freed to the cache of that name.
    fn outside_slots(&self, address: usize, freed_to: Name, origin: Origin) -> Report {
        let bug = |kind, object| self.bug_in(freed_to, kind, object, origin);
        if let Some(block) = self.large.around(&self.machine, address) {
            bug(BugKind::InvalidFree, block.first_slot()).saying(Detail::Text("the pointer is in a large block"))
        } else if LargeBlocks::was_freed_at(&self.machine, address) {
            bug(BugKind::DoubleFree, address)
        } else {
            self.freed_before(address, origin).unwrap_or_else(|| bug(BugKind::InvalidFree, address).saying(NO_OBJECT))
        }
    }

    /// Recognises, by the header that it left behind, a checked object whose memory has gone back
    /// to SLOB or to the page allocator.
    fn freed_before(&self, object: usize, origin: Origin) -> Option<Report> {
        // Just after the pool, a header would be in a guard page.
        if self.pool_around(object.wrapping_sub(object % P::PAGE_SIZE + 1)).is_some() {
            return None;
        }
        let header = header_left_at(&self.machine, object).filter(|header| header.state.life == Life::Free)?;
        let cache = self.caches().find(|cache| cache.checker.id == header.state.cache)?;
        Some(cache.write_up(Finding::bare(BugKind::DoubleFree, object, header), origin))
    }
}

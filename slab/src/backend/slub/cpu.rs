//! A CPU's frozen slabs: the one that it allocates from, and its partial ones.

use core::cell::Cell;
use core::hint::cold_path;
use core::sync::atomic::AtomicUsize;

use super::SlubCache;
use crate::api::platform::Platform;
use crate::backend::context::Context;
use crate::backend::contract::Fault;
use crate::backend::hooks::Hooks;
use crate::backend::linked::frozen::FrozenSlab;
use crate::backend::linked::page::SlubPage;
use crate::raw::cell::{Link, PlainAccess};
use crate::raw::list::{Held, Stack, Unlisted};
use crate::raw::page::View;
use crate::raw::per_cpu::CpuState;
use crate::raw::slot::Slot;

/// Invariant: `slab` is frozen and this CPU's, its slots are the `span` bytes from `base` on, and
/// `freelist` is a list of some of them. All three are 0 without a slab.
#[doc(alias = "kmem_cache_cpu")]
#[derive(Default)]
pub(crate) struct CpuSlab {
    freelist: Cell<usize>,
    base: Cell<usize>,
    span: Cell<usize>,
    slab: Link<SlubPage>,
    partial: Cell<Stack<SlubPage>>,
    partial_slabs: AtomicUsize,
}

// SAFETY: both fields are atomic, and slabs may pass between CPUs.
unsafe impl CpuState for CpuSlab {
    fn glance(&self) -> usize {
        usize::from(self.slab.get().is_some()) + self.partial_slabs()
    }
}

impl CpuSlab {
    /// Whether a slot is in the slab that the CPU allocates from.
    #[inline]
    pub(super) fn holds(&self, slot: usize) -> bool {
        slot.wrapping_sub(self.base.get()) < self.span.get()
    }

    /// Whether a slot of that slab heads either of its lists.
    #[inline]
    pub(super) fn has_on_top(&self, slot: usize) -> bool {
        let heads = |slab: &SlubPage| slab.is_headed_by(slot - self.base.get());
        self.holds(slot) && (slot == self.freelist.get() || self.slab.get().is_some_and(heads))
    }

    #[inline]
    pub(super) fn has_slab(&self) -> bool {
        self.slab.get().is_some()
    }

    /// Lends `f` the CPU's list as a copy, which a loop need not read or write in memory. Meanwhile
    /// the list itself seems empty.
    #[inline(always)]
    pub(super) fn in_registers<T>(&self, f: impl FnOnce(&Self) -> T) -> T {
        let freelist = Cell::new(self.freelist.take());
        let copy = Self { freelist, base: self.base.clone(), span: self.span.clone(), ..Self::default() };
        let result = f(&copy);
        self.freelist.set(copy.freelist.get());
        result
    }

    /// Takes the CPU's slab away. What is on the CPU's list is lost.
    #[inline(always)]
    pub(super) fn take_slab(&self) -> Option<Unlisted<SlubPage>> {
        let slab = self.slab.get()?;
        self.slab.set(None);
        [&self.freelist, &self.base, &self.span].iter().for_each(|field| field.set(0));
        // SAFETY: by the invariant the slab was this CPU's, which has just given it up.
        Some(unsafe { Unlisted::claim(slab) })
    }

    #[inline]
    pub(super) fn partial_slabs(&self) -> usize {
        self.partial_slabs.get()
    }

    /// Returns how many partial slabs there then are.
    #[inline(always)]
    pub(super) fn push_partial(&self, slab: Unlisted<SlubPage>) -> usize {
        let mut partial = self.partial.take();
        partial.push(slab);
        self.partial.set(partial);
        let count = self.partial_slabs() + 1;
        self.partial_slabs.set(count);
        count
    }

    /// Takes the newest partial slab.
    #[inline(always)]
    pub(super) fn pop_partial(&self) -> Option<Unlisted<SlubPage>> {
        let mut partial = self.partial.take();
        let slab = partial.pop()?;
        self.partial.set(partial);
        self.partial_slabs.set(self.partial_slabs() - 1);
        Some(slab)
    }

    /// The slab that the CPU allocates from.
    #[inline]
    pub(super) fn held(&self) -> Option<Held<'_, SlubPage>> {
        // SAFETY: by the invariant the slab is this CPU's, and only one who acts as it has `self`.
        self.slab.get().map(|slab| unsafe { Held::claim(slab) })
    }

    /// Shows `f` the slab that the CPU allocates from, as `true`, and then its partial ones.
    pub(super) fn each_slab(&self, mut f: impl FnMut(Held<SlubPage>, bool)) {
        self.held().into_iter().for_each(|slab| f(slab, true));
        let partial = self.partial.take();
        partial.iter().for_each(|slab| f(slab.held(), false));
        self.partial.set(partial);
    }
}

/// What a link that leads to no slot does to a pop.
enum BadLink {
    Fails,
    EndsList,
}

/// The CPU's own free list.
impl<P: Platform> SlubCache<P> {
    /// Makes a slab the one that a CPU without any allocates from, and its holder's slots the CPU's list.
    #[inline(always)]
    pub(super) fn load(&self, own: &CpuSlab, slab: FrozenSlab) {
        debug_assert!(!own.has_slab());
        own.base.set(slab.first_slot());
        own.span.set(slab.state().objects() * self.slabs.geometry.size);
        own.freelist.set(slab.head());
        own.slab.set(Some(slab.into_slab().get()));
    }

    /// Undoes [`load`](Self::load).
    pub(super) fn unload(&self, cx: Context<P>, own: &CpuSlab) -> Option<FrozenSlab> {
        let head = own.freelist.get();
        let (len, tail) = (1..).zip(self.own_slots(cx, own)).last().unwrap_or((0, 0));
        let slab = own.take_slab()?;
        // No more count than are out, even if an object has been freed twice.
        let len = len.min(slab.state().inuse());
        // SAFETY: by the invariant those slots are the slab's, and were on the CPU's list.
        Some(unsafe { FrozenSlab::new(slab, head, tail, len) })
    }

    /// Takes the first slot, unless there is none or a hardened cache finds its link bad.
    #[inline(always)]
    pub(super) fn try_pop(&self, cx: Context<P>, own: &CpuSlab) -> Option<Slot> {
        self.pop_first(cx, own, BadLink::Fails)
    }

    /// Takes the first slot. If its link is bad, the rest of the list is given up.
    #[inline(always)]
    pub(super) fn pop(&self, cx: Context<P>, own: &CpuSlab) -> Option<Slot> {
        self.pop_first(cx, own, BadLink::EndsList)
    }

    #[inline(always)]
    fn pop_first(&self, cx: Context<P>, own: &CpuSlab, bad_link: BadLink) -> Option<Slot> {
        let head = own.freelist.get();
        if head == 0 {
            return None;
        }
        // SAFETY: by the invariant the slot is first on the CPU's list. Unless that goes on from `next`,
        // the `Slot` is dropped.
        let (slot, mut next) = unsafe { self.slabs.linker(cx).pop(head) };
        let is_slot = || self.slabs.geometry.is_slot(next.wrapping_sub(own.base.get()), own.span.get());
        if cx.has(Hooks::HARDEN) && !is_slot() {
            cold_path();
            match bad_link {
                _ if next == 0 => {}
                BadLink::Fails => return None,
                BadLink::EndsList => cx.damaged_list(head + self.slabs.geometry.offset),
            }
            next = 0;
        }
        own.freelist.set(next);
        Some(slot)
    }

    /// Pushes a slot, or hands it back if it is not of the CPU's slab.
    #[inline(always)]
    pub(super) fn push_on_own_list(&self, cx: Context<P>, own: &CpuSlab, slot: Slot) -> Result<(), Slot> {
        if !own.holds(slot.address()) {
            return Err(slot);
        }
        own.freelist.set(self.slabs.linker(cx).push(slot, own.freelist.get()));
        Ok(())
    }

    /// The slots on the list, the next to be handed out first.
    pub(super) fn own_slots(&self, cx: Context<P>, own: &CpuSlab) -> impl Iterator<Item = usize> {
        own.held().into_iter().flat_map(move |slab| self.slabs.slots_from(cx, slab, own.freelist.get()))
    }

    pub(super) fn check_own_list(&self, cx: Context<P>, own: &CpuSlab) -> Result<(), Fault> {
        let Some(slab) = own.held() else { return Ok(()) };
        let length = self.slabs.checked_length(cx, slab, own.freelist.get())?;
        let fault = Fault { address: slab.first_slot(), what: "a free list's length differs from inuse" };
        if length <= slab.state().inuse() { Ok(()) } else { Err(fault) }
    }
}

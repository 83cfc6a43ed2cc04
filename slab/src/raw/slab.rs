//! A slab's life: new, then on the lists of its back end, then empty, and then given back.

use core::iter;
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::num::NonZeroUsize;
use core::ops::Deref;

use super::cpu::Abandoned;
use super::list::{List, Stack, Unlisted};
use super::machine::Machine;
use super::page::{NO_TAG, OwnerId, View};
use super::pages::{Cut, OwnPages, PageKind, Source};
use super::slot::{OwnRow, SlotRow};
use crate::api::platform::Platform;
use crate::api::unwind::for_each_despite_panic;

/// How a cache cuts its slabs into equal slots.
///
/// # Safety
/// In a slab of that cache, the [`row`](Self::row) is all the slots that there are.
pub(crate) unsafe trait SlabLayout {
    fn slot_size(&self) -> usize;

    /// How many slots a slab has, if it is of that order.
    fn slots_in(&self, order: u8) -> usize;

    #[inline]
    fn row(&self, slab: &impl View) -> SlotRow {
        SlotRow { first: slab.first_slot(), size: self.slot_size(), count: self.slots_in(slab.order()) }
    }
}

/// Pages that have just been taken for a slab. Unless they are [kept](Self::keep), they go back:
/// that is the way out of a failure, or of a constructor that panics.
///
/// Invariant: the slab is on no list, and nobody else knows of it or has any of its slots.
pub(crate) struct NewSlab<'m, P: Platform, V: View> {
    slab: &'static V,
    machine: &'m Machine<P>,
}

impl<'m, P: Platform, V: View> NewSlab<'m, P, V> {
    /// Takes pages, and marks each as `owner`'s.
    #[doc(alias("kmem_getpages", "alloc_slab_page"))]
    #[inline(always)]
    pub(crate) fn take(
        machine: &'m Machine<P>,
        owner: OwnerId,
        order: u8,
        kind: PageKind,
        source: Source,
    ) -> Option<Self> {
        let pages = OwnPages { cut: Cut::Slab { order }, ..machine.take_block(order, kind, source)? };
        pages.mark(owner, source.node);
        let first = pages.first_page();
        first.set_reserve(source.is_reserve());
        Some(Self { slab: first.view(), machine })
    }

    /// Leaves so many bytes unused in front of the first slot, and returns the address of that.
    #[inline]
    pub(crate) fn offset_first_slot(&self, bytes: usize) -> usize {
        let first = self.base::<P>() + bytes % self.bytes::<P>();
        self.page().set_first_slot(first);
        first
    }

    /// The slab's slots. Its maker has chosen an order and an offset that leave room for them all.
    #[inline]
    pub(crate) fn slots(&mut self, layout: &impl SlabLayout) -> OwnRow<'_> {
        let row = layout.row(&**self);
        let bytes = self.bytes::<P>();
        assert!((row.first & (bytes - 1)) + row.count * row.size <= bytes);
        OwnRow(row, PhantomData)
    }

    /// Makes the pages a slab, which goes back only once it is [empty](EmptySlab).
    #[inline]
    pub(crate) fn keep(self, _: V::Permit) -> Unlisted<V> {
        Unlisted(ManuallyDrop::new(self).slab)
    }
}

impl<P: Platform, V: View> Deref for NewSlab<'_, P, V> {
    type Target = V;

    #[inline]
    fn deref(&self) -> &V {
        self.slab
    }
}

impl<P: Platform, V: View> Drop for NewSlab<'_, P, V> {
    fn drop(&mut self) {
        EmptySlab(Unlisted(self.slab)).give_back(self.machine);
    }
}

/// A slab that is ready to be given back.
///
/// Invariant: it was a [`NewSlab`], none of its slots is in use or in any stock, and it is
/// [closed](Unlisted::close), so that inspection no longer takes it for a slab.
#[must_use = "dropping a slab leaks it"]
pub(crate) struct EmptySlab<V: 'static>(Unlisted<V>);

impl<V: View> EmptySlab<V> {
    /// Closes a slab, and leaves it that tag.
    ///
    /// # Safety
    /// It was a [`NewSlab`], and none of its slots is in use or in any stock.
    #[inline]
    pub(crate) unsafe fn claim(slab: Unlisted<V>, tag: u8) -> Self {
        slab.close(tag);
        Self(slab)
    }

    #[inline]
    pub(crate) fn slots(&mut self, layout: &impl SlabLayout) -> OwnRow<'_> {
        OwnRow(layout.row(&**self), PhantomData)
    }

    #[inline(always)]
    pub(crate) fn give_back<P: Platform>(self, machine: &Machine<P>) {
        let cut = Cut::Slab { order: self.order() };
        // No slab starts at address 0.
        if let Some(start) = NonZeroUsize::new(self.base::<P>()) {
            OwnPages { machine, start, cut }.give_back();
        }
    }
}

impl<V> Deref for EmptySlab<V> {
    type Target = V;

    #[inline]
    fn deref(&self) -> &V {
        &self.0
    }
}

/// A slab that counts the slots which have left it.
///
/// # Safety
/// The view's module gives its [permit](View::Permit) only to a [`NewSlab`], and a slab that says it is
/// empty has none of its slots out.
pub(crate) unsafe trait CountsSlots: View {
    fn is_empty(&self) -> bool;
}

/// Slabs that have left their lists under a lock, to be released once that has been dropped.
///
/// Invariant: each is an [`EmptySlab`].
pub(crate) struct EmptySlabs<V: 'static>(Stack<V>);

impl<V: CountsSlots> EmptySlabs<V> {
    #[inline]
    pub(crate) fn new() -> Self {
        Self(Stack::default())
    }

    /// Takes a slab that is empty.
    #[inline]
    pub(crate) fn push(&mut self, slab: Unlisted<V>) {
        assert!(slab.is_empty());
        slab.close(NO_TAG);
        self.0.push(slab);
    }

    /// Takes every slab of a list, whatever damage has made of its counts.
    pub(crate) fn take_all(&mut self, list: &mut List<V>, _: Abandoned) {
        while let Some(slab) = list.pop_front() {
            slab.close(NO_TAG);
            self.0.push(slab);
        }
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<EmptySlab<V>> {
        self.0.pop().map(EmptySlab)
    }

    /// Gives `release` each slab, even if a destructor panics in one of them.
    #[inline(always)]
    pub(crate) fn release_each(mut self, release: impl Fn(EmptySlab<V>)) {
        for_each_despite_panic(iter::from_fn(|| self.pop()), release);
    }
}

//! Arrays of free slots that change hands whole.

use core::alloc::Layout;
use core::cell::Cell;
use core::iter;
use core::ops::Deref;
use core::ptr::NonNull;

use super::memory::at;
use super::own_block::{OwnBlock, OwnBox};
use super::slot_stack::SlotStack;

/// What a sheaf has before its entries: 32 bytes on a 64-bit machine, as in Linux.
#[derive(Default)]
struct Header {
    /// The sheaf below it in a [`Pile`].
    next: Option<Sheaf>,
    slots: SlotStack,
}

/// An array of free slots in a block from kmalloc.
///
/// Invariant: the block starts with a [`Header`], whose stack has the words after it, and at least
/// one of them.
#[doc(alias = "slab_sheaf")]
#[must_use = "dropping a sheaf leaks it"]
pub(crate) struct Sheaf(OwnBox<Header>);

impl Sheaf {
    /// An empty sheaf, in a block that `kmalloc` gives.
    pub(crate) fn new(capacity: usize, kmalloc: impl FnOnce(Layout) -> Option<OwnBlock>) -> Option<Self> {
        let entries = Layout::array::<usize>(capacity).ok().filter(|_| capacity > 0)?;
        let (layout, offset) = Layout::new::<Header>().extend(entries).ok()?;
        let block = kmalloc(layout)?;
        assert!(block.size() >= layout.size());
        let entries = block.address() + offset;
        let header = block.place(Header::default());
        // SAFETY: by the invariant of `OwnBlock` the words after the header are ours, and the sheaf keeps them.
        unsafe { header.slots.set_memory(entries, capacity) };
        Some(Self(header))
    }

    /// Any slots that it still has are lost.
    pub(crate) fn into_block(self) -> OwnBlock {
        debug_assert_eq!(self.avail(), 0);
        self.0.into_block()
    }
}

impl Deref for Sheaf {
    type Target = SlotStack;

    #[inline]
    fn deref(&self) -> &SlotStack {
        &self.0.slots
    }
}

/// The sheaf that a CPU works on, if it has one. Its counts are kept here and not in its header, so
/// that the fast paths reach them without following a pointer.
///
/// Invariant: if the stack has any room, its words are those of a sheaf that is this one's.
#[derive(Default)]
pub(crate) struct MainSheaf(SlotStack);

impl MainSheaf {
    /// Puts another sheaf, or none, in its place.
    #[inline(always)]
    pub(crate) fn replace(&self, new: Option<Sheaf>) -> Option<Sheaf> {
        let entries = Some(self.0.entries()).filter(|_| self.0.limit() > 0);
        let header = entries.and_then(|entries| NonNull::new(at(entries - size_of::<Header>())));
        let old = header.map(|header| Sheaf(OwnBox(header)));
        // SAFETY: by the invariant the old words are those of that sheaf. Its stack takes them back, and
        // ours takes over those of the new sheaf, whose header lies idle.
        unsafe {
            old.iter().for_each(|old| old.take_over(&self.0));
            self.0.take_over(new.as_deref().unwrap_or(&SlotStack::default()));
        }
        old
    }
}

impl Deref for MainSheaf {
    type Target = SlotStack;

    #[inline]
    fn deref(&self) -> &SlotStack {
        &self.0
    }
}

/// A place for one sheaf.
#[derive(Default)]
pub(crate) struct SpareSheaf(Cell<Option<Sheaf>>);

impl SpareSheaf {
    #[inline]
    pub(crate) fn take(&self) -> Option<Sheaf> {
        self.0.take()
    }

    /// Fills the place, which is vacant.
    #[inline]
    pub(crate) fn set(&self, sheaf: Option<Sheaf>) {
        let lost = self.0.replace(sheaf);
        debug_assert!(lost.is_none());
    }

    pub(crate) fn look<T>(&self, f: impl FnOnce(&Sheaf) -> T) -> Option<T> {
        let sheaf = self.take()?;
        let seen = f(&sheaf);
        self.set(Some(sheaf));
        Some(seen)
    }
}

/// Sheaves, last in and first out.
#[derive(Default)]
pub(crate) struct Pile {
    top: Option<Sheaf>,
    len: usize,
}

impl Pile {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Adds a sheaf, if there is one.
    #[inline]
    pub(crate) fn push(&mut self, sheaf: Option<Sheaf>) {
        let Some(mut sheaf) = sheaf else { return };
        sheaf.0.next = self.top.take();
        self.top = Some(sheaf);
        self.len += 1;
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<Sheaf> {
        let mut sheaf = self.top.take()?;
        self.top = sheaf.0.next.take();
        self.len -= 1;
        Some(sheaf)
    }

    /// The newest first.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Sheaf> {
        iter::successors(self.top.as_ref(), |sheaf| sheaf.0.next.as_ref())
    }
}

//! An array of free slots, last in and first out.

use core::cell::Cell;
use core::mem::MaybeUninit;
use core::num::NonZeroUsize;
use core::ptr::NonNull;
use core::slice;
use core::sync::atomic::AtomicUsize;

use super::cell::PlainAccess;
use super::memory::{RawCell, at, cells_at, pointer};
use super::slot::{Handful, Room, Slot, Slots};

type Entry = RawCell<NonZeroUsize>;

/// One CPU uses it at a time, though any may read `avail`.
///
/// Invariant: `entries` is the address of `limit` words that are this stack's, of which the first
/// `avail` are slots that are its too, the oldest first.
pub(crate) struct SlotStack {
    avail: AtomicUsize,
    limit: Cell<usize>,
    entries: Cell<usize>,
}

impl Default for SlotStack {
    /// A stack with no room.
    fn default() -> Self {
        Self { avail: AtomicUsize::new(0), limit: Cell::new(0), entries: Cell::new(align_of::<usize>()) }
    }
}

impl SlotStack {
    /// Gives an empty stack other memory.
    ///
    /// # Safety
    /// `entries` is the address of `limit` words that the stack may keep, and no closure that was
    /// given to another of its methods is running.
    pub(crate) unsafe fn set_memory(&self, entries: usize, limit: usize) {
        debug_assert_eq!(self.avail(), 0);
        self.avail.set(0);
        self.limit.set(limit);
        self.entries.set(entries);
    }

    /// Forgets its own memory and slots, and has those of `other`.
    ///
    /// # Safety
    /// `other` is not used again until it has taken something over itself.
    #[inline]
    pub(super) unsafe fn take_over(&self, other: &Self) {
        self.avail.set(other.avail());
        self.limit.set(other.limit());
        self.entries.set(other.entries());
    }

    #[inline]
    pub(super) fn entries(&self) -> usize {
        self.entries.get()
    }

    #[inline]
    pub(crate) fn avail(&self) -> usize {
        self.avail.get()
    }

    #[inline]
    pub(crate) fn limit(&self) -> usize {
        self.limit.get()
    }

    #[inline]
    pub(crate) fn room(&self) -> usize {
        self.limit() - self.avail()
    }

    /// The entries that hold slots, and those that are vacant.
    #[inline]
    fn parts(&self) -> (&[Entry], &[Entry]) {
        // SAFETY: by the invariant the words are the stack's, and `avail` is at most `limit`.
        unsafe { cells_at(self.entries(), self.limit()).split_at_unchecked(self.avail()) }
    }

    /// The address of the slot that has `depth` others above it.
    #[inline]
    pub(crate) fn peek(&self, depth: usize) -> Option<usize> {
        self.parts().0.iter().nth_back(depth).map(|entry| entry.get().get())
    }

    /// The slots' addresses, the newest first.
    pub(crate) fn addresses(&self) -> impl Iterator<Item = usize> {
        (0..).map_while(|depth| self.peek(depth))
    }

    /// Takes the newest slot.
    #[inline]
    pub(crate) fn pop(&self) -> Option<Slot> {
        let (newest, older) = self.parts().0.split_last()?;
        self.avail.set(older.len());
        Some(Slot(newest.get()))
    }

    /// Hands the slot back if there is no room.
    #[inline(always)]
    pub(crate) fn push(&self, slot: Slot) -> Result<(), Slot> {
        let (filled, vacant) = self.parts();
        let Some(entry) = vacant.first() else { return Err(slot) };
        entry.set(slot.into_address());
        self.avail.set(filled.len() + 1);
        Ok(())
    }

    /// Pushes as many of `slots` as fit, in their order, and returns that number.
    #[inline(always)]
    pub(crate) fn push_from(&self, slots: &mut Slots) -> usize {
        let (filled, vacant) = self.parts();
        let Slots(moved) = slots.split_off(vacant.len());
        vacant.iter().zip(moved).for_each(|(entry, &address)| entry.set(address));
        self.avail.set(filled.len() + moved.len());
        moved.len()
    }

    /// Hands the newest slots out, the newest first, and returns how many of `objects` they fill.
    #[inline(always)]
    pub(crate) fn pop_into(&self, objects: &mut [NonNull<u8>]) -> usize {
        let (filled, _) = self.parts();
        let (older, newest) = filled.split_at(filled.len() - filled.len().min(objects.len()));
        objects.iter_mut().zip(newest.iter().rev()).for_each(|(object, entry)| *object = pointer(entry.get()));
        self.avail.set(older.len());
        newest.len()
    }

    /// Moves up to `most` of another stack's newest slots here, in their order, and returns how many.
    #[doc(alias = "transfer_objects")]
    #[inline]
    pub(crate) fn take_newest_of(&self, other: &Self, most: usize) -> usize {
        self.fill(most, |room| other.take_newest(room.left(), |slots| room.take_all(slots)))
    }

    /// Lends `f` the two [parts](Self::parts). Meanwhile the stack seems to have neither slots nor room,
    /// so nothing else can touch them. It is left empty, for the caller to say how many slots it has.
    #[inline(always)]
    fn lend<T>(&self, f: impl FnOnce(&mut [NonZeroUsize], &mut [MaybeUninit<NonZeroUsize>]) -> T) -> T {
        let avail = self.avail();
        let entries = self.entries();
        let limit = self.limit.replace(0);
        self.avail.set(0);
        let first = at::<NonZeroUsize>(entries);
        // SAFETY: by the invariant the words are the stack's, which now leads nobody else to them.
        let (filled, vacant) = unsafe {
            (slice::from_raw_parts_mut(first, avail), slice::from_raw_parts_mut(first.add(avail).cast(), limit - avail))
        };
        let result = f(filled, vacant);
        self.limit.set(limit);
        self.entries.set(entries);
        result
    }

    /// Gives `take` up to `most` of the newest slots.
    #[inline(always)]
    pub(crate) fn take_newest(&self, most: usize, take: impl FnOnce(Handful)) {
        let left = self.lend(
            #[inline(always)]
            |filled, _| {
                let (older, newest) = filled.split_at_mut(filled.len().saturating_sub(most));
                take(Handful(newest));
                older.len()
            },
        );
        self.avail.set(left);
    }

    /// Lends `fill` the room for up to `most` more slots, and returns how many it has put there.
    #[inline(always)]
    pub(crate) fn fill(&self, most: usize, fill: impl FnOnce(&mut Room)) -> usize {
        let (before, added) = self.lend(
            #[inline(always)]
            |filled, vacant| {
                let count = most.min(vacant.len());
                (filled.len(), Room::lend(&mut vacant[..count], fill).len())
            },
        );
        self.avail.set(before + added);
        added
    }

    /// Gives `take` up to `most` of the oldest slots, the oldest first.
    #[inline(always)]
    pub(crate) fn take_oldest(&self, most: usize, take: impl FnOnce(Slots)) {
        self.offer_oldest(
            #[inline(always)]
            |slots| take(slots.split_off(most)),
        );
    }

    /// Lends `take` all the slots, the oldest first, and keeps those that it leaves.
    #[inline(always)]
    pub(crate) fn offer_oldest(&self, take: impl FnOnce(&mut Slots)) {
        let left = self.lend(
            #[inline(always)]
            |filled, _| {
                let mut slots = Slots(filled);
                take(&mut slots);
                let left = slots.len();
                if left > 0 {
                    filled.copy_within(filled.len() - left.., 0);
                }
                left
            },
        );
        self.avail.set(left);
    }

    /// Makes the oldest slot the newest, and so on.
    #[inline]
    pub(crate) fn reverse(&self) {
        let avail = self.avail();
        self.lend(|filled, _| filled.reverse());
        self.avail.set(avail);
    }
}

//! An array of free slots, last in and first out.

use core::cell::Cell;
use core::ptr::{self, NonNull};
use core::slice;
use core::sync::atomic::AtomicUsize;

use super::cell::PlainAccess;
use super::memory::{at, pointer};
use super::slot::{Handful, Room, Slot, Slots};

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
    #[inline(always)]
    pub(super) unsafe fn take_over(&self, other: &Self) {
        self.avail.set(other.avail());
        self.limit.set(other.limit());
        self.entries.set(other.entries());
    }

    #[inline(always)]
    pub(super) fn entries(&self) -> usize {
        self.entries.get()
    }

    #[inline(always)]
    pub(crate) fn avail(&self) -> usize {
        self.avail.get()
    }

    #[inline(always)]
    pub(crate) fn limit(&self) -> usize {
        self.limit.get()
    }

    #[inline(always)]
    pub(crate) fn room(&self) -> usize {
        self.limit() - self.avail()
    }

    #[inline(always)]
    fn entry(&self, index: usize) -> *mut usize {
        at::<usize>(self.entries.get()).wrapping_add(index)
    }

    /// The address of the slot that has `depth` others above it.
    #[inline(always)]
    pub(crate) fn peek(&self, depth: usize) -> Option<usize> {
        let index = self.avail().checked_sub(depth)?.checked_sub(1)?;
        // SAFETY: the index is below `avail`, so by the invariant the entry has been written.
        Some(unsafe { self.entry(index).read() })
    }

    /// The slots' addresses, the newest first.
    pub(crate) fn addresses(&self) -> impl Iterator<Item = usize> {
        (0..).map_while(|depth| self.peek(depth))
    }

    /// Takes the newest slot.
    #[inline(always)]
    pub(crate) fn pop(&self) -> Option<Slot> {
        let top = self.avail().checked_sub(1)?;
        self.avail.set(top);
        // SAFETY: by the invariant the entry is a slot of the stack's, which has just given it up.
        Some(unsafe { Slot::new(self.entry(top).read()) })
    }

    /// Hands the slot back if there is no room.
    #[inline(always)]
    pub(crate) fn push(&self, slot: Slot) -> Result<(), Slot> {
        let avail = self.avail();
        if avail >= self.limit() {
            return Err(slot);
        }
        // SAFETY: the index is below `limit`, so by the invariant the word is the stack's.
        unsafe { self.entry(avail).write(slot.into_address().get()) };
        self.avail.set(avail + 1);
        Ok(())
    }

    /// Pushes as many of `slots` as fit, in their order, and returns that number.
    #[inline(always)]
    pub(crate) fn push_from(&self, slots: &mut Slots) -> usize {
        let avail = self.avail();
        let Slots(moved) = slots.split_off(self.limit() - avail);
        // SAFETY: the words from `avail` to `limit` are the stack's, and a batch is none of them.
        let room = unsafe { slice::from_raw_parts_mut(self.entry(avail), moved.len()) };
        room.iter_mut().zip(moved).for_each(|(entry, &address)| *entry = address);
        self.avail.set(avail + moved.len());
        moved.len()
    }

    /// Hands the newest slots out, the newest first, and returns how many of `objects` they fill.
    #[inline(always)]
    pub(crate) fn pop_into(&self, objects: &mut [NonNull<u8>]) -> usize {
        let avail = self.avail();
        let count = avail.min(objects.len());
        // SAFETY: by the invariant these entries are slots, whose addresses are not 0.
        let newest = unsafe { slice::from_raw_parts(self.entry(avail - count).cast(), count) };
        objects.iter_mut().zip(newest.iter().rev()).for_each(|(object, &address)| *object = pointer(address));
        self.avail.set(avail - count);
        count
    }

    /// Moves up to `most` of another stack's newest slots here, in their order, and returns how many.
    #[doc(alias = "transfer_objects")]
    #[inline(always)]
    pub(crate) fn take_newest_of(&self, other: &Self, most: usize) -> usize {
        let count = most.min(self.room()).min(other.avail());
        let left = other.avail() - count;
        other.avail.set(left);
        // SAFETY: the other stack has given these entries up, and ours has room for them.
        unsafe { ptr::copy(other.entry(left), self.entry(self.avail()), count) };
        self.avail.set(self.avail() + count);
        count
    }

    /// Runs `f`, which is given `avail` and returns its new value. Meanwhile the stack seems to have
    /// neither slots nor room, so nothing else can touch its entries.
    #[inline(always)]
    fn change(&self, f: impl FnOnce(usize) -> usize) {
        let avail = self.avail();
        let entries = self.entries();
        let limit = self.limit.replace(0);
        self.avail.set(0);
        self.avail.set(f(avail));
        self.limit.set(limit);
        self.entries.set(entries);
    }

    /// Gives `take` up to `most` of the newest slots.
    #[inline(always)]
    pub(crate) fn take_newest(&self, most: usize, take: impl FnOnce(Handful)) {
        self.change(
            #[inline(always)]
            |avail| {
                let left = avail.saturating_sub(most);
                // SAFETY: these entries are slots, and `change` keeps everybody else from them.
                take(Handful(unsafe { slice::from_raw_parts_mut(self.entry(left), avail - left) }));
                left
            },
        );
    }

    /// Lends `fill` the room for up to `most` more slots, and returns how many it has put there.
    #[inline(always)]
    pub(crate) fn fill(&self, most: usize, fill: impl FnOnce(&mut Room)) -> usize {
        let count = most.min(self.room());
        let mut added = 0;
        self.change(
            #[inline(always)]
            |avail| {
                // SAFETY: these words are below `limit`, and `change` keeps everybody else from them.
                let entries = unsafe { slice::from_raw_parts_mut(self.entry(avail).cast(), count) };
                added = Room::lend(entries, fill);
                avail + added
            },
        );
        added
    }

    /// Gives `take` up to `most` of the oldest slots, the oldest first.
    #[inline(always)]
    pub(crate) fn take_oldest(&self, most: usize, take: impl FnOnce(Slots)) {
        self.change(
            #[inline(always)]
            |avail| {
                // SAFETY: these entries are slots, and `change` keeps everybody else from them.
                let entries = unsafe { slice::from_raw_parts_mut(self.entry(0), avail) };
                let count = most.min(avail);
                take(Slots(&entries[..count]));
                if count < avail {
                    entries.copy_within(count.., 0);
                }
                avail - count
            },
        );
    }
}

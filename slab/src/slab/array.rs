//! A stack of free objects: a CPU's own, a node's shared one, or an alien one.

use core::cell::Cell;
use core::sync::atomic::AtomicUsize;
use core::{ptr, slice};

use crate::address::at;
use crate::sync::Relaxed;

/// Invariant: `entries` is the address of `limit` words that are this array's, of which the first
/// `avail` are slots, the oldest first. One CPU uses it at a time, though any may read `avail`.
#[doc(alias = "array_cache")]
#[derive(Default)]
pub(crate) struct ArrayCache {
    avail: AtomicUsize,
    limit: Cell<usize>,
    entries: Cell<usize>,
    /// Whether an object has been taken since the reaper last came by.
    pub(super) touched: Cell<bool>,
    /// How many objects a refill or a flush moves.
    pub(super) batchcount: Cell<usize>,
    /// The entry of a CPU's array until there is a kmalloc to get more from.
    boot_entry: Cell<usize>,
}

impl ArrayCache {
    #[inline(always)]
    pub(super) fn avail(&self) -> usize {
        self.avail.get()
    }

    #[inline(always)]
    pub(super) fn limit(&self) -> usize {
        self.limit.get()
    }

    #[inline(always)]
    pub(super) fn room(&self) -> usize {
        self.limit() - self.avail()
    }

    #[inline(always)]
    fn entry(&self, index: usize) -> *mut usize {
        at::<usize>(self.entries.get()).wrapping_add(index)
    }

    /// Gives an empty array other memory, and returns the old unless that was not allocated.
    ///
    /// # Safety
    /// The array is empty. `entries` is the address of `limit` words that it may keep.
    pub(super) unsafe fn replace(&self, entries: usize, limit: usize, batchcount: usize) -> usize {
        self.limit.set(limit);
        self.batchcount.set(batchcount);
        self.touched.set(false);
        Some(self.entries.replace(entries)).filter(|&old| old != self.boot_entry.as_ptr().addr()).unwrap_or(0)
    }

    /// Like [`replace`](Self::replace), with the one entry that the array has inside it.
    ///
    /// # Safety
    /// The array is empty, and never moves.
    pub(super) unsafe fn use_boot_entry(&self) -> usize {
        // SAFETY: the caller's promise.
        unsafe { self.replace(self.boot_entry.as_ptr().expose_provenance(), 1, 1) }
    }

    /// Takes the newest object.
    #[inline(always)]
    pub(super) fn pop(&self) -> Option<usize> {
        let top = self.avail().checked_sub(1)?;
        self.avail.set(top);
        self.touched.set(true);
        // SAFETY: by the invariant.
        Some(unsafe { self.entry(top).read() })
    }

    /// Returns whether there was room.
    #[inline(always)]
    pub(super) fn push(&self, slot: usize) -> bool {
        let avail = self.avail();
        if avail >= self.limit() {
            return false;
        }
        // SAFETY: by the invariant.
        unsafe { self.entry(avail).write(slot) };
        self.avail.set(avail + 1);
        true
    }

    /// Shows `f` the objects, the oldest first. It must not change this array.
    #[inline(always)]
    pub(super) fn with_slots<T>(&self, f: impl FnOnce(&[usize]) -> T) -> T {
        // SAFETY: by the invariant.
        f(if self.avail() == 0 { &[] } else { unsafe { slice::from_raw_parts(self.entry(0), self.avail()) } })
    }

    /// Lets `fill` write up to `most` more objects, of which it returns the number.
    #[inline(always)]
    pub(super) fn extend(&self, most: usize, fill: impl FnOnce(&mut [usize]) -> usize) -> usize {
        let (avail, room) = (self.avail(), most.min(self.room()));
        // SAFETY: by the invariant, the words are this array's, and nothing reads them meanwhile.
        let added = if room == 0 { 0 } else { fill(unsafe { slice::from_raw_parts_mut(self.entry(avail), room) }) };
        self.avail.set(avail + added.min(room));
        added
    }

    /// Pushes as many of `slots` as fit, and returns that number.
    #[inline(always)]
    pub(super) fn append(&self, slots: &[usize]) -> usize {
        self.extend(slots.len(), |room| {
            room.copy_from_slice(&slots[..room.len()]);
            room.len()
        })
    }

    /// Removes up to `most` of the newest objects, and shows them to `f`, the oldest first.
    #[inline(always)]
    pub(super) fn take_newest(&self, most: usize, f: impl FnOnce(&[usize])) -> usize {
        let left = self.avail().saturating_sub(most);
        self.with_slots(|slots| f(&slots[left..]));
        let taken = self.avail() - left;
        self.avail.set(left);
        taken
    }

    /// Removes up to `most` of the oldest objects, and shows them to `f`, the oldest first.
    #[inline(always)]
    pub(super) fn take_oldest<T>(&self, most: usize, f: impl FnOnce(&[usize]) -> T) -> T {
        let taken = most.min(self.avail());
        let (result, left) = (self.with_slots(|slots| f(&slots[..taken])), self.avail() - taken);
        if left > 0 {
            // SAFETY: by the invariant.
            unsafe { ptr::copy(self.entry(taken), self.entry(0), left) };
        }
        self.avail.set(left);
        result
    }

    /// Moves up to `most` of another array's newest objects here, in their order.
    #[doc(alias = "transfer_objects")]
    #[inline(always)]
    pub(super) fn take_from(&self, other: &Self, most: usize) -> usize {
        other.take_newest(most.min(self.room()), |slots| _ = self.append(slots))
    }
}

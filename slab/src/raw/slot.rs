//! Slots, singly and in batches.
//!
//! A slot is an object, with its header and red zones if its cache is debugged. Back ends deal in
//! slots, and never look inside one that is in use.

use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::num::NonZeroUsize;
use core::ptr::NonNull;
use core::slice;

/// How many slots an unrolled loop moves in each round.
const UNROLLED: usize = 4;

/// A slot that is out of its slab, and is its holder's alone. It cannot be copied, so putting it
/// in an array or on a list gives it up.
#[must_use = "dropping a slot leaks it"]
#[repr(transparent)]
pub(crate) struct Slot(pub(super) NonZeroUsize);

impl Slot {
    /// # Safety
    /// A slot is at that address, nothing else has it, and it is given to no cache but its own.
    #[inline]
    pub(crate) unsafe fn new(address: usize) -> Self {
        // SAFETY: no slot is at address 0.
        Self(unsafe { NonZeroUsize::new_unchecked(address) })
    }

    #[inline]
    pub(crate) fn address(&self) -> usize {
        self.0.get()
    }

    #[inline]
    pub(crate) fn borrow(&self) -> SlotRef<'_> {
        SlotRef(self.address(), PhantomData)
    }

    /// Gives the slot up to whoever is told its address.
    #[inline]
    pub(crate) fn into_address(self) -> NonZeroUsize {
        self.0
    }
}

/// A slot that may be anybody's, or free, but that stays where it is: its slab is not released.
#[derive(Clone, Copy)]
pub(crate) struct SlotRef<'a>(usize, PhantomData<&'a Slot>);

impl SlotRef<'_> {
    /// # Safety
    /// A slot is at that address for as long as this is used, and is shown to no cache but its own.
    #[inline]
    pub(crate) unsafe fn new(address: usize) -> Self {
        Self(address, PhantomData)
    }

    #[inline]
    pub(crate) fn address(self) -> usize {
        self.0
    }
}

/// Slots that lie side by side.
#[derive(Clone, Copy)]
pub(crate) struct SlotRow {
    pub(crate) first: usize,
    pub(crate) size: usize,
    pub(crate) count: usize,
}

impl SlotRow {
    #[inline]
    pub(crate) fn addresses(self) -> impl Iterator<Item = usize> {
        (0..self.count).map(move |n| self.first + n * self.size)
    }

    /// The start of the slot around an address.
    pub(crate) fn around(self, address: usize) -> Option<usize> {
        let index = address.checked_sub(self.first)? / self.size;
        (index < self.count).then(|| self.first + index * self.size)
    }
}

/// Slots that are being made or unmade.
///
/// Invariant: nobody else has any of them for `'a`, and they are shown to no cache but their own.
pub(crate) struct OwnRow<'a>(pub(super) SlotRow, pub(super) PhantomData<&'a mut Slot>);

impl OwnRow<'_> {
    /// # Safety
    /// The invariant holds.
    #[inline]
    pub(crate) unsafe fn claim(row: SlotRow) -> Self {
        Self(row, PhantomData)
    }

    #[inline]
    pub(crate) fn row(&self) -> SlotRow {
        self.0
    }
}

/// Some [`Slot`]s, to be taken in order.
///
/// Invariant: each address is that of a slot which is this batch's.
pub(crate) struct Slots<'a>(pub(super) &'a [NonZeroUsize]);

impl<'a> Slots<'a> {
    /// # Safety
    /// Each pointer would do for [`Slot::new`].
    #[inline]
    pub(crate) unsafe fn new(pointers: &'a [NonNull<u8>]) -> Self {
        // SAFETY: a pointer has the layout of its address.
        Self(unsafe { slice::from_raw_parts(pointers.as_ptr().cast(), pointers.len()) })
    }

    /// Lends `f` a batch of one.
    #[inline(always)]
    pub(crate) fn of_one<T>(slot: Slot, f: impl FnOnce(Slots) -> T) -> T {
        f(Slots(&[slot.into_address()]))
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// The next slot.
    #[inline]
    pub(crate) fn peek(&self) -> Option<SlotRef<'_>> {
        self.0.first().map(|address| SlotRef(address.get(), PhantomData))
    }

    /// Takes the next slot, if its address is `wanted`.
    #[inline(always)]
    pub(crate) fn next_if(&mut self, wanted: impl FnOnce(usize) -> bool) -> Option<Slot> {
        let (&address, rest) = self.0.split_first().filter(|(address, _)| wanted(address.get()))?;
        self.0 = rest;
        Some(Slot(address))
    }

    /// Whether so many slots come next, and all lie in the block of so many bytes at `base`. The size is
    /// a power of two, and the block is aligned to it.
    #[inline(always)]
    pub(crate) fn next_lie_in(&self, count: usize, base: usize, bytes: usize) -> bool {
        let Some(next @ [.., last]) = self.0.get(..count) else { return false };
        // The last one settles it for most that do not, and the rest is a loop without an exit.
        let apart = |slots: &[NonZeroUsize]| slots.iter().fold(0, |bits, slot| bits | slot.get() ^ base);
        let (rounds, rest) = next.as_chunks::<UNROLLED>();
        last.get() ^ base < bytes && rounds.iter().fold(apart(rest), |bits, round| bits | apart(round)) < bytes
    }

    /// Takes up to `most` of the next slots.
    #[inline]
    pub(crate) fn split_off(&mut self, most: usize) -> Self {
        let (first, rest) = self.0.split_at(most.min(self.len()));
        self.0 = rest;
        Self(first)
    }
}

impl Iterator for Slots<'_> {
    type Item = Slot;

    #[inline]
    fn next(&mut self) -> Option<Slot> {
        self.next_if(|_| true)
    }
}

/// Some [`Slot`]s, to be taken in any order.
///
/// Invariant: each address is that of a slot which is this handful's.
pub(crate) struct Handful<'a>(pub(super) &'a mut [NonZeroUsize]);

impl Handful<'_> {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Takes the last slot.
    #[inline]
    pub(crate) fn pop(&mut self) -> Option<Slot> {
        self.take_if(self.len().wrapping_sub(1), |_| true)
    }

    /// Takes the slot at `index`, if its address is `wanted`. The last one takes its place.
    #[inline(always)]
    pub(crate) fn take_if(&mut self, index: usize, wanted: impl FnOnce(usize) -> bool) -> Option<Slot> {
        let address = self.0.get(index).copied().filter(|address| wanted(address.get()))?;
        self.0[index] = *self.0.last()?;
        self.0.split_off_last_mut();
        Some(Slot(address))
    }
}

/// Room for some [`Slot`]s.
///
/// Invariant: the first `filled` entries are slots that have been given up to it.
pub(crate) struct Room<'a> {
    entries: &'a mut [MaybeUninit<NonZeroUsize>],
    filled: usize,
}

impl Room<'_> {
    /// Lets `fill` put slots in `entries`, from the first on, and returns those.
    #[inline(always)]
    pub(super) fn lend(entries: &mut [MaybeUninit<NonZeroUsize>], fill: impl FnOnce(&mut Room)) -> Handful<'_> {
        let mut room = Room { entries, filled: 0 };
        fill(&mut room);
        // SAFETY: by the invariant, so many entries are there and have been written.
        Handful(unsafe { room.entries.get_unchecked_mut(..room.filled).assume_init_mut() })
    }

    /// Lets `fill` put one slot in, and returns that.
    #[inline(always)]
    pub(crate) fn for_one(fill: impl FnOnce(&mut Room)) -> Option<Slot> {
        Room::lend(&mut [MaybeUninit::uninit()], fill).pop()
    }

    /// Takes some slots, which fit, in their order.
    #[inline]
    pub(super) fn take_all(&mut self, Handful(slots): Handful) {
        self.entries[self.filled..][..slots.len()].write_copy_of_slice(slots);
        self.filled += slots.len();
    }

    /// Takes so many slots, which fit, and puts the first of them last.
    #[inline(always)]
    pub(crate) fn fill_backwards(&mut self, count: usize, mut next: impl FnMut() -> Slot) {
        let (rest, rounds) = self.entries[self.filled..][..count].as_rchunks_mut::<UNROLLED>();
        let mut fill = |entry: &mut MaybeUninit<NonZeroUsize>| _ = entry.write(next().into_address());
        rounds.iter_mut().rev().for_each(|round| round.iter_mut().rev().for_each(&mut fill));
        rest.iter_mut().rev().for_each(fill);
        self.filled += count;
    }

    #[inline]
    pub(crate) fn filled(&self) -> usize {
        self.filled
    }

    /// How many more fit.
    #[inline]
    pub(crate) fn left(&self) -> usize {
        self.entries.len() - self.filled
    }

    /// Takes as many of some slots as fit.
    #[inline(always)]
    pub(crate) fn extend(&mut self, slots: impl ExactSizeIterator<Item = Slot>) {
        let empty = self.entries.get_mut(self.filled..).unwrap_or_default();
        self.filled += empty.len().min(slots.len());
        empty.iter_mut().zip(slots).for_each(|(entry, slot)| _ = entry.write(slot.into_address()));
    }

    /// Takes the slots that `next` gives, for as long as they come and fit.
    #[inline(always)]
    pub(crate) fn fill_with(&mut self, mut next: impl FnMut() -> Option<Slot>) {
        let mut filled = self.filled;
        while let Some(entry) = self.entries.get_mut(filled)
            && let Some(slot) = next()
        {
            entry.write(slot.into_address());
            filled += 1;
        }
        self.filled = filled;
    }
}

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

/// The most slots that are kept on the stack at once.
const HANDFUL: usize = 32;

/// A slot that is out of its slab, and is its holder's alone. It cannot be copied, so putting it
/// in an array or on a list gives it up.
#[must_use = "dropping a slot leaks it"]
#[repr(transparent)]
pub(crate) struct Slot(NonZeroUsize);

impl Slot {
    /// # Safety
    /// A slot is at that address, nothing else has it, and it is given to no cache but its own.
    #[inline(always)]
    pub(crate) unsafe fn new(address: usize) -> Self {
        // SAFETY: no slot is at address 0.
        Self(unsafe { NonZeroUsize::new_unchecked(address) })
    }

    #[inline(always)]
    pub(crate) fn address(&self) -> usize {
        self.0.get()
    }

    #[inline(always)]
    pub(crate) fn borrow(&self) -> SlotRef<'_> {
        SlotRef(self.address(), PhantomData)
    }

    /// Gives the slot up to whoever is told its address.
    #[inline(always)]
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
    #[inline(always)]
    pub(crate) unsafe fn new(address: usize) -> Self {
        Self(address, PhantomData)
    }

    #[inline(always)]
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
    #[inline(always)]
    pub(crate) fn addresses(self) -> impl Iterator<Item = usize> {
        (0..self.count).map(move |n| self.first + n * self.size)
    }

    /// The start of the slot around an address.
    pub(crate) fn around(self, address: usize) -> Option<usize> {
        let index = address.checked_sub(self.first)? / self.size;
        (index < self.count).then(|| self.first + index * self.size)
    }
}

/// Some [`Slot`]s, to be taken in order.
///
/// Invariant: each address is that of a slot which is this batch's.
pub(crate) struct Slots<'a>(pub(super) &'a [usize]);

impl<'a> Slots<'a> {
    /// # Safety
    /// Each pointer would do for [`Slot::new`].
    #[inline(always)]
    pub(crate) unsafe fn new(pointers: &'a [NonNull<u8>]) -> Self {
        // SAFETY: a pointer has the layout of its address.
        Self(unsafe { slice::from_raw_parts(pointers.as_ptr().cast(), pointers.len()) })
    }

    /// Lends `f` a batch of one.
    #[inline(always)]
    pub(crate) fn of_one<T>(slot: Slot, f: impl FnOnce(Slots) -> T) -> T {
        f(Slots(&[slot.into_address().get()]))
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// The address of the next slot.
    #[inline(always)]
    pub(crate) fn peek(&self) -> Option<usize> {
        self.0.first().copied()
    }

    /// Takes the next slot, if its address is `wanted`.
    #[inline(always)]
    pub(crate) fn next_if(&mut self, wanted: impl FnOnce(usize) -> bool) -> Option<Slot> {
        let (&address, rest) = self.0.split_first().filter(|(address, _)| wanted(**address))?;
        self.0 = rest;
        // SAFETY: the slot was the batch's, and no longer is.
        Some(unsafe { Slot::new(address) })
    }

    /// Gives `f` every slot in order, with a fraction of the branches of a plain loop.
    #[inline(always)]
    pub(crate) fn for_each_unrolled(self, mut f: impl FnMut(Slot)) {
        let (rounds, rest) = self.0.as_chunks::<UNROLLED>();
        rounds.iter().for_each(|&round| Slots(&round).for_each(&mut f));
        Slots(rest).for_each(f);
    }

    /// Takes up to `most` of the next slots.
    #[inline(always)]
    pub(crate) fn split_off(&mut self, most: usize) -> Self {
        let (first, rest) = self.0.split_at(most.min(self.len()));
        self.0 = rest;
        Self(first)
    }
}

impl Iterator for Slots<'_> {
    type Item = Slot;

    #[inline(always)]
    fn next(&mut self) -> Option<Slot> {
        self.next_if(|_| true)
    }
}

/// Some [`Slot`]s, to be taken in any order.
///
/// Invariant: each address is that of a slot which is this handful's.
pub(crate) struct Handful<'a>(pub(super) &'a mut [usize]);

impl Handful<'_> {
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Takes the last slot.
    #[inline(always)]
    pub(crate) fn pop(&mut self) -> Option<Slot> {
        self.take_if(self.len().wrapping_sub(1), |_| true)
    }

    /// Takes the slot at `index`, if its address is `wanted`. The last one takes its place.
    #[inline(always)]
    pub(crate) fn take_if(&mut self, index: usize, wanted: impl FnOnce(usize) -> bool) -> Option<Slot> {
        let address = self.0.get(index).copied().filter(|&address| wanted(address))?;
        self.0[index] = *self.0.last()?;
        self.0.split_off_last_mut();
        // SAFETY: the slot was the handful's, and no longer is.
        Some(unsafe { Slot::new(address) })
    }
}

/// Room for some [`Slot`]s.
///
/// Invariant: the first `filled` entries are slots that have been given up to it.
pub(crate) struct Room<'a> {
    entries: &'a mut [MaybeUninit<usize>],
    filled: usize,
}

impl Room<'_> {
    /// Lets `fill` put slots in `entries`, from the first on, and returns how many it put.
    #[inline(always)]
    pub(super) fn lend(entries: &mut [MaybeUninit<usize>], fill: impl FnOnce(&mut Room)) -> usize {
        let mut room = Room { entries, filled: 0 };
        fill(&mut room);
        room.filled
    }

    /// Lets `fill` put one slot in, and returns that.
    #[inline(always)]
    pub(crate) fn for_one(fill: impl FnOnce(&mut Room)) -> Option<Slot> {
        let mut entry = [MaybeUninit::uninit()];
        // SAFETY: by the invariant, the entry is a slot that was given up.
        (Room::lend(&mut entry, fill) == 1).then(|| unsafe { Slot::new(entry[0].assume_init()) })
    }

    /// Lets `fill` put up to `most` slots in, though no more than a handful, and gives those to `take`.
    /// Returns how many they were.
    pub(crate) fn for_handful(most: usize, fill: impl FnOnce(&mut Room), take: impl FnOnce(Handful)) -> usize {
        let mut entries = [MaybeUninit::uninit(); HANDFUL];
        let filled = Room::lend(&mut entries[..most.min(HANDFUL)], fill);
        // SAFETY: by the invariant, so many entries are slots that were given up.
        take(Handful(unsafe { entries[..filled].assume_init_mut() }));
        filled
    }

    /// Takes so many slots, which fit, and puts the first of them last.
    #[inline(always)]
    pub(crate) fn fill_backwards(&mut self, count: usize, mut next: impl FnMut() -> Slot) {
        let (rest, rounds) = self.entries[self.filled..][..count].as_rchunks_mut::<UNROLLED>();
        let mut fill = |entry: &mut MaybeUninit<usize>| _ = entry.write(next().into_address().get());
        rounds.iter_mut().rev().for_each(|round| round.iter_mut().rev().for_each(&mut fill));
        rest.iter_mut().rev().for_each(fill);
        self.filled += count;
    }

    #[inline(always)]
    pub(crate) fn filled(&self) -> usize {
        self.filled
    }

    /// How many more fit.
    #[inline(always)]
    pub(crate) fn left(&self) -> usize {
        self.entries.len() - self.filled
    }

    /// Takes slots for as long as they come and fit.
    #[inline(always)]
    pub(crate) fn extend(&mut self, slots: impl Iterator<Item = Slot>) {
        let empty = self.entries.get_mut(self.filled..).unwrap_or_default();
        let mut added = 0;
        for (entry, slot) in empty.iter_mut().zip(slots) {
            entry.write(slot.into_address().get());
            added += 1;
        }
        self.filled += added;
    }
}

//! Arrays that a heap keeps in pages of their own, from before its first cache until after its last.

use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

use crate::api::error::AllocError;
use crate::api::platform::{MAX_ORDER, Platform};
use crate::raw::machine::Machine;
use crate::raw::memory::pointer;
use crate::raw::pages::{Cut, OwnPages, PageKind, Source};
use crate::raw::topology::NodeId;

/// Its values are never dropped.
///
/// Invariant: they start pages that were taken in the way that `cut` says, and that are the table's alone.
#[must_use = "dropping a table leaks its pages"]
pub(crate) struct Table<T> {
    values: NonNull<[T]>,
    cut: Cut,
}

// SAFETY: the table owns its values, and pages may be given back on any CPU.
unsafe impl<T: Send> Send for Table<T> {}

// SAFETY: a shared table gives only `&T`.
unsafe impl<T: Sync> Sync for Table<T> {}

/// Takes pages for so many bytes, from the first node that has them in a row, and says which.
pub(super) fn take_pages<P: Platform>(
    machine: &Machine<P>,
    bytes: usize,
) -> Result<(OwnPages<'_, P>, NodeId), AllocError> {
    let pages = bytes.div_ceil(P::PAGE_SIZE).max(1);
    let order = Some(pages.next_power_of_two().ilog2() as u8).filter(|&order| order <= MAX_ORDER);
    let take = |source: Source| {
        let run = machine.take_run(pages, P::PAGE_SIZE, false, source);
        Some((run.or_else(|| machine.take_block(order?, PageKind::unmovable(false), source))?, source.node))
    };
    let first = NodeId::default();
    [first].into_iter().chain(machine.around(first)).map(Source::on).find_map(take).ok_or(AllocError::OutOfMemory)
}

impl<T> Table<T> {
    /// A table of what `make` gives for each index.
    pub(crate) fn new<P: Platform>(
        machine: &Machine<P>,
        len: usize,
        mut make: impl FnMut(usize) -> T,
    ) -> Result<Self, AllocError> {
        const { assert!(align_of::<T>() <= P::PAGE_SIZE) };
        let (pages, _) = take_pages(machine, len.checked_mul(size_of::<T>()).ok_or(AllocError::TooLarge)?)?;
        let first = pointer(pages.start()).cast::<T>();
        // SAFETY: the pages are ours, are aligned for a `T`, and have room for so many.
        (0..len).for_each(|index| unsafe { first.add(index).write(make(index)) });
        Ok(Self { values: NonNull::slice_from_raw_parts(first, len), cut: pages.cut() })
    }

    /// # Safety
    /// The table was made with this machine.
    pub(crate) unsafe fn give_back<P: Platform>(self, machine: &Machine<P>) {
        // SAFETY: by the invariant the pages are ours, and the table is gone afterwards.
        unsafe { OwnPages::claim(machine, self.values.addr(), self.cut) }.give_back();
    }
}

impl<T> Deref for Table<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: `new` wrote the values, which only this table lends.
        unsafe { self.values.as_ref() }
    }
}

impl<T> DerefMut for Table<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: `new` wrote the values, which only this table lends.
        unsafe { self.values.as_mut() }
    }
}

//! Reading a page's free list without trusting it, and repairing that of a checked page.

#![deny(unsafe_code)]

use core::iter;
use core::ops::Range;

use super::{Blocks, Free};
use crate::api::platform::Platform;
use crate::api::spec::WORD;
use crate::backend::slob::ledger::Ledger;
use crate::raw::memory::RawCell;

impl<'a, P: Platform> Blocks<'a, P> {
    /// The free blocks: by the ledger if there is one, and else as far as the list is sound.
    pub(in crate::backend::slob) fn gaps(&self) -> impl Iterator<Item = Range<usize>> {
        let listed = self.listed().take_while(|_| self.ledger.is_none()).flatten();
        self.ledger.iter().flat_map(Ledger::gaps).chain(listed)
    }

    /// The blocks on the list, as far as it is sound; then the address of the damage.
    fn listed(&self) -> impl Iterator<Item = Result<Range<usize>, usize>> {
        let mut next = Some(self.head());
        iter::from_fn(move || {
            let offset = next.take()?;
            let (size, after) = self.follow(offset)?.get().size_and_next();
            let in_order = after == Self::END && offset + size <= after || after < Self::END && offset + size < after;
            next = (in_order && size > 0 && (size | after).is_multiple_of(WORD)).then_some(after);
            let start = self.base + offset;
            Some(next.map(|_| start..start + size).ok_or(start))
        })
    }

    /// The blocks that are in use, if the page has a ledger to tell them by.
    pub(in crate::backend::slob) fn in_use(&self) -> impl Iterator<Item = Range<usize>> {
        self.ledger.iter().flat_map(Ledger::blocks)
    }

    /// The first word of each free block, and what that should be by the ledger.
    fn due(&self, ledger: &Ledger<'a, P>) -> impl Iterator<Item = (&'a RawCell<Free>, Free)> {
        let mut gaps = ledger.gaps().peekable();
        iter::from_fn(move || {
            let gap = gaps.next()?;
            let next = gaps.peek().map_or(Self::END, |next| next.start - self.base);
            Some((self.follow(gap.start - self.base)?, Free::new(gap.len(), next)))
        })
    }

    /// The address of the first free block whose size or link is bad.
    pub(in crate::backend::slob) fn damage(&self) -> Option<usize> {
        let Some(ledger) = &self.ledger else { return self.listed().find_map(Result::err) };
        self.due(ledger).find(|(word, due)| word.get() != *due).map(|(word, _)| word.address())
    }

    /// Writes a checked page's free list afresh if it is damaged, and returns where it was.
    #[inline]
    pub(in crate::backend::slob) fn repair(&self) -> Option<usize> {
        self.ledger.as_ref().and_then(|ledger| self.repair_by(ledger))
    }

    fn repair_by(&self, ledger: &Ledger<'a, P>) -> Option<usize> {
        let address = self.damage()?;
        self.due(ledger).for_each(|(word, due)| word.set(due));
        Some(address)
    }
}

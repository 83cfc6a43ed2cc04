//! A record of a checked page's blocks, kept where no overflow in that page can reach it.
//!
//! All of SLOB's own bookkeeping lies between the objects, so a page of a checked cache has a
//! ledger too. The page's free list is held against it before each use, and is written afresh from
//! it if the two differ.

use core::iter;
use core::marker::PhantomData;
use core::ops::Range;
use core::slice;

use crate::api::platform::Platform;
use crate::api::spec::WORD;
use crate::raw::cell::{PageWord, PlainAccess};
use crate::raw::memory::at;

/// The offset of the page's first free block, and then a bit for each word of the page. The first
/// and the last word of each block in use are marked. It changes only under the pool's lock.
pub(super) struct Ledger<'a, P> {
    words: &'a [PageWord],
    /// The address of the page.
    base: usize,
    _platform: PhantomData<P>,
}

impl<'a, P: Platform> Ledger<'a, P> {
    const WORDS: usize = 1 + P::PAGE_SIZE / WORD / 64;
    pub(super) const BYTES: usize = Self::WORDS * size_of::<PageWord>();

    /// # Safety
    /// `address` is of [`BYTES`](Self::BYTES) that are the ledger's for `'a`.
    /// They have been [cleared](Self::clear), or will be before anything else.
    pub(super) unsafe fn at(address: usize, base: usize) -> Self {
        // SAFETY: the words are the ledger's, and are only ever used as these atomics.
        Self { words: unsafe { slice::from_raw_parts(at(address), Self::WORDS) }, base, _platform: PhantomData }
    }

    /// Says that no block is in use.
    pub(super) fn clear(&self) {
        self.words.iter().for_each(|word| word.set(0));
    }

    pub(super) fn first_free(&self) -> &'a PageWord {
        &self.words[0]
    }

    /// Enters a block that has been taken, or strikes one that has been freed.
    pub(super) fn toggle(&self, block: Range<usize>) {
        for bit in [block.start, block.end - WORD].map(|address| (address - self.base) / WORD) {
            let word = &self.words[1 + bit / 64];
            word.set(word.get() ^ 1 << (bit % 64));
        }
    }

    /// The marked words from an address on.
    fn marks(&self, from: usize) -> impl Iterator<Item = usize> + use<'a, P> {
        let Self { words, base, .. } = *self;
        let first = (from - base) / WORD;
        let mut index = first / 64;
        let mut bits = words[1 + index].get() & !0 << (first % 64);
        iter::from_fn(move || {
            while bits == 0 {
                index += 1;
                bits = words.get(1 + index)?.get();
            }
            let bit = bits.trailing_zeros() as usize;
            bits &= bits - 1;
            Some(base + (index * 64 + bit) * WORD)
        })
    }

    /// The blocks in use, from the one at `from` on. The lock need not be held for that first one,
    /// if it stays in use.
    pub(super) fn blocks_from(&self, from: usize) -> impl Iterator<Item = Range<usize>> + use<'a, P> {
        let mut marks = self.marks(from);
        iter::from_fn(move || Some(marks.next()?..marks.next()? + WORD))
    }

    pub(super) fn blocks(&self) -> impl Iterator<Item = Range<usize>> + use<'a, P> {
        self.blocks_from(self.base)
    }

    /// The free blocks, which are all that lies between the others.
    pub(super) fn gaps(&self) -> impl Iterator<Item = Range<usize>> + use<'a, P> {
        let end = self.base + P::PAGE_SIZE;
        let mut start = self.base;
        let gaps = self
            .blocks()
            .chain(iter::once(end..end))
            .map(move |block| core::mem::replace(&mut start, block.end)..block.start);
        gaps.filter(|gap| !gap.is_empty())
    }
}

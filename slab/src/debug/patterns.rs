//! Bytes that are filled with a known value, so that a stray write shows.

use core::ops::Range;

use super::finding::Damage;
use crate::api::report::BugKind;
use crate::api::spec::WORD;
use crate::raw::memory::{align_up, at};

pub(super) const MARGIN: u64 = 0x5a5a_5a5a_5a5a_5a5a;
pub(super) const POISON: u64 = 0x6b6b_6b6b_6b6b_6b6b;
pub(super) const POISON_END: u64 = 0xa5a5_a5a5_a5a5_a5a5;

/// Bytes that should hold a word over and over, and what it means if they do not.
///
/// Invariant: while it lives, nobody else has the bytes.
pub(super) struct Pattern {
    bytes: Range<usize>,
    word: u64,
    kind: BugKind,
}

impl Pattern {
    /// # Safety
    /// The invariant holds.
    #[inline(always)]
    pub(super) unsafe fn new(bytes: Range<usize>, word: u64, kind: BugKind) -> Self {
        Self { bytes, word, kind }
    }

    /// The whole words among the bytes.
    #[inline(always)]
    fn words(&self) -> Range<usize> {
        let start = align_up(self.bytes.start, WORD).min(self.bytes.end);
        start..(self.bytes.end & !(WORD - 1)).max(start)
    }

    #[inline(always)]
    fn byte_at(&self, address: usize) -> u8 {
        (self.word.to_le() >> (address % WORD * 8)) as u8
    }

    /// The writes are volatile so that these short loops stay loops, and do not become calls.
    #[inline(always)]
    pub(super) fn paint(&self) {
        let words = self.words();
        // SAFETY: by the invariant, every byte is ours.
        unsafe {
            let paint_byte = |address| at::<u8>(address).write_volatile(self.byte_at(address));
            (self.bytes.start..words.start).for_each(paint_byte);
            (words.start / WORD..words.end / WORD).for_each(|n| at::<u64>(n * WORD).write_volatile(self.word));
            (words.end..self.bytes.end).for_each(paint_byte);
        }
    }

    /// The first byte that differs from what [`paint`](Self::paint) wrote.
    #[inline(always)]
    pub(super) fn damage(&self) -> Option<Damage> {
        let words = self.words();
        // SAFETY: by the invariant, every word is ours.
        let is_whole = |n| unsafe { at::<u64>(n * WORD).read_volatile() } == self.word;
        if (words.start / WORD..words.end / WORD).all(is_whole) {
            self.damage_in(self.bytes.start..words.start).or_else(|| self.damage_in(words.end..self.bytes.end))
        } else {
            self.damage_in(self.bytes.clone())
        }
    }

    #[inline(always)]
    fn damage_in(&self, mut part: Range<usize>) -> Option<Damage> {
        part.find_map(|address| {
            // SAFETY: `damage` gives only parts of the bytes, which by the invariant are ours.
            let found = unsafe { at::<u8>(address).read_volatile() };
            let expected = self.byte_at(address);
            (found != expected).then_some(Damage { kind: self.kind, address, bytes: Some((expected, found)) })
        })
    }
}

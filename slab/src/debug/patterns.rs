//! Bytes that are filled with a known value, so that a stray write shows.

use core::ops::Range;

use super::finding::Damage;
use crate::api::report::BugKind;
use crate::api::spec::WORD;
use crate::raw::memory::{align_up, at};

pub(super) const MARGIN: u64 = 0x5a5a_5a5a_5a5a_5a5a;
pub(super) const POISON: u64 = 0x6b6b_6b6b_6b6b_6b6b;

/// The word of poison in which an object's last byte is, at `address`.
#[inline(always)]
pub(super) fn end_of_poison(address: usize) -> u64 {
    u64::from_le(POISON ^ (0x6b ^ 0xa5) << (address % WORD * 8))
}

/// Where a pattern is: `count` whole words from `start` on, and a few loose bytes beside them.
#[derive(Clone)]
pub(super) struct Place {
    start: usize,
    count: usize,
    loose: Range<usize>,
}

impl Place {
    #[inline(always)]
    pub(super) fn words(start: usize, count: usize) -> Self {
        Self { start, count, loose: 0..0 }
    }

    /// From any address to one that is a multiple of 8.
    #[inline(always)]
    pub(super) fn up_to_word(from: usize, end: usize) -> Self {
        let start = align_up(from, WORD);
        Self { start, count: (end - start) / WORD, loose: from..start }
    }

    /// The first 1 to 8 bytes of a word.
    #[inline(always)]
    pub(super) fn part_of_word(start: usize, bytes: usize) -> Self {
        Self { start, count: bytes / WORD, loose: start..start + bytes % WORD }
    }
}

/// Bytes that should hold a word over and over, and what it means if they do not.
///
/// Invariant: while it lives, nobody else has the bytes.
pub(super) struct Pattern {
    place: Place,
    word: u64,
    kind: BugKind,
}

impl Pattern {
    /// # Safety
    /// The invariant holds.
    #[inline(always)]
    pub(super) unsafe fn new(place: Place, word: u64, kind: BugKind) -> Self {
        Self { place, word, kind }
    }

    #[inline(always)]
    fn byte_at(&self, address: usize) -> u8 {
        (self.word.to_le() >> (address % WORD * 8)) as u8
    }

    /// The writes are volatile so that these short loops stay loops, and do not become calls.
    #[inline(always)]
    pub(super) fn paint(&self) {
        let Place { start, count, loose } = self.place.clone();
        // SAFETY: by the invariant, every byte is ours.
        unsafe {
            loose.for_each(|address| at::<u8>(address).write_volatile(self.byte_at(address)));
            (0..count).for_each(|n| at::<u64>(start).add(n).write_volatile(self.word));
        }
    }

    /// Whether every byte is as [`paint`](Self::paint) wrote it.
    #[inline(always)]
    pub(super) fn is_intact(&self) -> bool {
        let Place { start, count, loose } = self.place.clone();
        // SAFETY: by the invariant, every word is ours.
        let is_whole = |n| unsafe { at::<u64>(start).add(n).read_volatile() } == self.word;
        (0..count).all(is_whole) && self.damage_in(loose).is_none()
    }

    /// The first byte that is not.
    pub(super) fn damage(&self) -> Option<Damage> {
        let Place { start, count, loose } = self.place.clone();
        let search = || self.damage_in(loose).or_else(|| self.damage_in(start..start + count * WORD));
        if self.is_intact() { None } else { search() }
    }

    #[inline(always)]
    fn damage_in(&self, mut part: Range<usize>) -> Option<Damage> {
        part.find_map(|address| {
            // SAFETY: both callers give parts of the bytes, which by the invariant are ours.
            let found = unsafe { at::<u8>(address).read_volatile() };
            let expected = self.byte_at(address);
            (found != expected).then_some(Damage { kind: self.kind, address, bytes: Some((expected, found)) })
        })
    }
}

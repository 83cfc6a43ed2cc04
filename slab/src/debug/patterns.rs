//! Bytes that are filled with a known value, so that a stray write shows.

#![deny(unsafe_code)]

use super::finding::Damage;
use crate::api::report::BugKind;
use crate::api::spec::WORD;
use crate::raw::memory::{RawCell, bytes_of};

pub(super) const MARGIN: u64 = 0x5a5a_5a5a_5a5a_5a5a;
const POISON: u64 = 0x6b6b_6b6b_6b6b_6b6b;
const POISON_END: u8 = 0xa5;

/// Bytes that should hold a word over and over, and what it means if they do not.
pub(super) struct Pattern<'a> {
    words: &'a [RawCell<u64>],
    /// Those that do not fill a word.
    loose: &'a [RawCell<u8>],
    value: u64,
    kind: BugKind,
}

impl<'a> Pattern<'a> {
    /// A margin or a red zone.
    #[inline]
    pub(super) fn guard(words: &'a [RawCell<u64>], value: u64) -> Self {
        Self { words, loose: &[], value, kind: BugKind::RedzoneOverwritten }
    }

    /// The red zone in what an object of `size` bytes leaves of its room, if it leaves any.
    #[inline]
    pub(super) fn slack(room: &'a [RawCell<u64>], size: usize, value: u64) -> Option<Self> {
        if size >= size_of_val(room) {
            return None;
        }
        let (used, unused) = room.split_at(size.div_ceil(WORD));
        Some(Self { loose: &bytes_of(used)[size..], ..Self::guard(unused, value) })
    }

    /// The poison of a free object whose last byte is at the offset `last`. The word with that byte
    /// has a value of its own.
    #[inline]
    pub(super) fn poison(room: &'a [RawCell<u64>], last: usize) -> [Self; 2] {
        let (body, rest) = room.split_at(last / WORD);
        let end = &rest[..1];
        let bytes = last % WORD + 1;
        let value = u64::from_le(POISON ^ u64::from(POISON as u8 ^ POISON_END) << (last % WORD * 8));
        let kind = BugKind::PoisonOverwritten;
        [
            Self { words: body, loose: &[], value: POISON, kind },
            Self { words: &end[..bytes / WORD], loose: &bytes_of(end)[..bytes % WORD], value, kind },
        ]
    }

    #[inline]
    fn expected(&self, byte: &RawCell<u8>) -> u8 {
        (self.value.to_le() >> (byte.address() % WORD * 8)) as u8
    }

    #[inline]
    pub(super) fn paint(&self) {
        self.loose.iter().for_each(|byte| byte.set_once(self.expected(byte)));
        self.words.iter().for_each(|word| word.set_once(self.value));
    }

    /// Whether every byte is as [`paint`](Self::paint) wrote it.
    #[inline]
    pub(super) fn is_intact(&self) -> bool {
        self.words.iter().all(|word| word.get_once() == self.value) && self.damage_in(self.loose).is_none()
    }

    /// The first byte that is not.
    pub(super) fn damage(&self) -> Option<Damage> {
        let search = || self.damage_in(self.loose).or_else(|| self.damage_in(bytes_of(self.words)));
        if self.is_intact() { None } else { search() }
    }

    #[inline]
    fn damage_in(&self, bytes: &[RawCell<u8>]) -> Option<Damage> {
        bytes.iter().find_map(|byte| {
            let found = byte.get_once();
            let expected = self.expected(byte);
            let address = byte.address();
            (found != expected).then_some(Damage { kind: self.kind, address, bytes: Some((expected, found)) })
        })
    }
}

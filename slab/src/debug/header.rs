//! The header of a checked object: three records, each with a check of its own.
//!
//! Damage to one record leaves the others to be believed. Where just one byte of a record is wrong,
//! trying each value of each byte finds which, and what it should be.

use core::time::Duration;

use super::finding::Damage;
use crate::api::config::Observer;
use crate::api::report::{Asked, BugKind};
use crate::api::site::{Origin, Site, Track};
use crate::raw::memory::{RawCell, address_of, at};

/// How many bytes a header has.
pub(super) const HEADER: usize = RECORDS * size_of::<Record>();
pub(super) const RECORDS: usize = 3;

/// Two words and 16 bits of data, and 48 bits of check on those and on the record's address.
pub(super) type Record = [u64; 3];

const SALT: u64 = 0x9e37_79b9_7f4a_7c15;

#[inline]
fn seal(address: usize, [first, second, third]: Record) -> Record {
    let small = third & 0xffff;
    // Folding the two halves of a product together lets every bit of a factor reach every bit of it.
    let fold = |a: u64, b: u64| {
        let product = u128::from(a ^ SALT) * u128::from(b ^ SALT);
        product as u64 ^ (product >> 64) as u64
    };
    let check = fold(fold(first, address as u64) ^ second, small);
    [first, second, check << 16 | small]
}

/// The record that differs from a damaged one in a single byte, if there is one.
#[cold]
fn repair(address: usize, damaged: Record) -> (Option<Record>, Damage) {
    let found = |offset: usize| damaged[offset / 8].to_ne_bytes()[offset % 8];
    let with_byte = |offset: usize, byte: u8| {
        let mut record = damaged;
        let mut bytes = record[offset / 8].to_ne_bytes();
        bytes[offset % 8] = byte;
        record[offset / 8] = u64::from_ne_bytes(bytes);
        (seal(address, record) == record).then_some((record, offset, (byte, found(offset))))
    };
    let repaired = (0..size_of::<Record>()).find_map(|offset| (0..=u8::MAX).find_map(|byte| with_byte(offset, byte)));
    let kind = BugKind::RedzoneOverwritten;
    match repaired {
        Some((record, offset, bytes)) => (Some(record), Damage { kind, address: address + offset, bytes: Some(bytes) }),
        None => (None, Damage { kind, address, bytes: None }),
    }
}

/// What has become of an object.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Life {
    /// It has never been allocated.
    Fresh,
    Free,
    Live,
    /// The record of that has been lost.
    Unknown,
    /// It was damaged, and the back end believes it to be in use for good.
    SetAside,
}

#[derive(Clone, Copy)]
pub(crate) struct State {
    /// Tells its cache from every other that there is or has been.
    pub(crate) cache: u64,
    /// What its holder asked for. One that nobody holds has all its room.
    pub(crate) asked: Asked,
    /// The heap's mark when it was allocated.
    pub(crate) mark: u16,
    pub(crate) life: Life,
    /// Whether damage has been reported, so that it is to be set aside when it next comes by.
    pub(super) condemned: bool,
}

impl State {
    #[inline]
    fn pack(self) -> Record {
        let size_and_mark =
            self.asked.size as u64 | u64::from(self.mark) << 32 | u64::from(self.asked.align_code()) << 48;
        [self.cache, size_and_mark, self.life as u64 | u64::from(self.condemned) << 8]
    }

    #[inline]
    fn unpack([cache, size_and_mark, small]: Record) -> Self {
        Self {
            cache,
            asked: Asked::decode(size_and_mark as u32 as usize, (size_and_mark >> 48) as u8),
            mark: (size_and_mark >> 32) as u16,
            life: match small as u8 {
                0 => Life::Fresh,
                1 => Life::Free,
                2 => Life::Live,
                3 => Life::Unknown,
                _ => Life::SetAside,
            },
            condemned: small & 1 << 8 != 0,
        }
    }
}

/// A call site as plain numbers, which sort. The default is no site.
///
/// Invariant: unless it is the default, it was made by [`new`](Self::new).
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PackedOrigin {
    kind: u8,
    word: u64,
}

impl PackedOrigin {
    #[inline]
    pub(crate) fn new(origin: Origin) -> Self {
        let (kind, word) = match origin {
            Origin::Heap => (1, 0),
            Origin::Global => (2, 0),
            Origin::Source(location) => (3, address_of(location)),
            Origin::Code(address) => (4, address),
        };
        Self { kind, word: word as u64 }
    }

    /// Three bits and a word.
    pub(crate) fn parts(self) -> (u8, u64) {
        (self.kind, self.word)
    }

    /// # Safety
    /// They came from [`parts`](Self::parts).
    #[inline]
    pub(crate) unsafe fn from_parts(kind: u8, word: u64) -> Self {
        Self { kind, word }
    }

    pub(crate) fn site(self, observer: &'static dyn Observer) -> Option<Site> {
        let origin = match self.kind {
            1 => Origin::Heap,
            2 => Origin::Global,
            // SAFETY: by the invariant the word is the address of a location, and those are static.
            3 => Origin::Source(unsafe { &*at(self.word as usize) }),
            4 => Origin::Code(self.word as usize),
            _ => return None,
        };
        Some(Site::new(origin, observer))
    }
}

/// An allocation or a free. The default is none.
#[derive(Clone, Copy, Default)]
pub(crate) struct Call {
    pub(crate) origin: PackedOrigin,
    nanos: u64,
    pub(crate) cpu: usize,
}

impl Call {
    /// A call that is being made now. Its CPU is yet to be filled in.
    #[inline]
    pub(crate) fn now(origin: Origin, observer: &dyn Observer) -> Self {
        Self { origin: PackedOrigin::new(origin.resolve(observer)), nanos: observer.now().as_nanos() as u64, cpu: 0 }
    }

    pub(crate) fn track(self, observer: &'static dyn Observer) -> Option<Track> {
        Some(Track { site: self.origin.site(observer)?, cpu: self.cpu, when: Duration::from_nanos(self.nanos) })
    }

    #[inline]
    fn pack(self) -> Record {
        [self.origin.word, self.nanos, u64::from(self.origin.kind) | (self.cpu as u64) << 3]
    }

    /// Only for a record whose check is right, which is what upholds [`PackedOrigin`]'s invariant.
    #[inline]
    fn unpack([word, nanos, small]: Record) -> Self {
        Self { origin: PackedOrigin { kind: small as u8 & 7, word }, nanos, cpu: usize::from(small as u16 >> 3) }
    }
}

/// A header, as far as it could be believed.
#[derive(Clone, Copy)]
pub(crate) struct Header {
    pub(crate) state: State,
    pub(crate) allocated: Call,
    pub(crate) freed: Call,
}

impl Header {
    /// For a live object that has no slot, and whose header is kept elsewhere.
    pub(crate) fn of_live(asked: Asked, mark: u16, allocated: Call) -> Self {
        let state = State { cache: 0, asked, mark, life: Life::Live, condemned: false };
        Self { state, allocated, freed: Call::default() }
    }
}

/// The memory that a header is kept in.
#[derive(Clone, Copy)]
pub(super) struct Stored<'a>(pub(super) &'a [RawCell<Record>]);

impl Stored<'_> {
    pub(super) fn address(self) -> usize {
        self.0.as_ptr().addr()
    }

    /// The header, and the first damage to it. If its state is lost, `stand_in` is taken for that.
    #[inline]
    pub(super) fn read(self, stand_in: State) -> (Header, Option<Damage>) {
        let mut first_damage = None;
        let mut record = |n: usize| {
            let address = self.0[n].address();
            let record = self.0[n].get_once();
            if seal(address, record)[2] == record[2] {
                return Some(record);
            }
            let (repaired, damage) = repair(address, record);
            first_damage.get_or_insert(damage);
            repaired
        };
        let state = record(0).map_or(stand_in, State::unpack);
        let allocated = record(1).map(Call::unpack).unwrap_or_default();
        let freed = record(2).map(Call::unpack).unwrap_or_default();
        (Header { state, allocated, freed }, first_damage)
    }

    /// The state, if no record is damaged.
    #[inline]
    pub(super) fn state_if_intact(self) -> Option<State> {
        let is_sealed = |cell: &RawCell<Record>| seal(cell.address(), cell.get())[2] == cell.get()[2];
        let is_intact = is_sealed(&self.0[0]) && is_sealed(&self.0[1]) && is_sealed(&self.0[2]);
        is_intact.then(|| State::unpack(self.0[0].get()))
    }

    /// Writes the state, and those of the calls that are given.
    #[inline]
    pub(super) fn write(self, state: State, allocated: Option<Call>, freed: Option<Call>) {
        let write = |n: usize, record: Record| self.0[n].set(seal(self.0[n].address(), record));
        write(0, state.pack());
        allocated.inspect(|call| write(1, call.pack()));
        freed.inspect(|call| write(2, call.pack()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_one_wrong_byte_of_a_record_is_found_and_put_right() {
        let sound = seal(0x1000, [0x1234, 99, 7]);
        for offset in 0..24 {
            let mut damaged = sound;
            damaged[offset / 8] ^= u64::from_ne_bytes(core::array::from_fn(|n| u8::from(n == offset % 8) * 0x41));
            let (repaired, damage) = repair(0x1000, damaged);
            assert_eq!((repaired, damage.address), (Some(sound), 0x1000 + offset));
        }
        assert_eq!(repair(0x1018, sound).0, None, "a record was believed at another address");
    }
}

//! A debugged object: its header, red zones and poison.

use core::ops::Range;
use core::time::Duration;

use super::{BugKind, Origin, Site, Track};
use crate::address::{align_up, at};
use crate::cache::Role;
use crate::random::mix;
use crate::spec::WORD;
use crate::{Backend, CacheFlags, KmemCache, Observer, Platform};

const RED_ZONE: usize = 16;
const POISON: u64 = 0x6b6b_6b6b_6b6b_6b6b;
const POISON_END: u64 = 0xa5a5_a5a5_a5a5_a5a5;

/// What a cache's slots have around each object.
#[derive(Clone, Copy)]
pub(crate) struct Guards {
    /// How far into its slot an object starts.
    pub(crate) obj_offset: usize,
    /// The width of the left red zone, and the least of the right one.
    pub(crate) red_left_pad: usize,
}

impl Guards {
    pub(crate) fn new<B: Backend>(flags: CacheFlags, align: usize) -> Self {
        let red_left_pad = if flags.contains(CacheFlags::RED_ZONE) { RED_ZONE } else { 0 };
        let front = if flags.intersects(CacheFlags::DEBUG) { size_of::<Header>() + red_left_pad } else { 0 };
        // SLOB can align the object itself, wherever in the slot it is.
        Self { obj_offset: if B::HAS_SLABS { align_up(front, align) } else { front }, red_left_pad }
    }

    /// The size of a slot for an object of `room` bytes, before the back end rounds it.
    #[inline]
    pub(crate) fn slot_size(self, room: usize) -> usize {
        if self.obj_offset == 0 { room } else { self.obj_offset + align_up(room, WORD) + self.red_left_pad }
    }
}

/// What has become of an object.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Life {
    Free,
    Live,
    /// It was damaged while live or free, and will be set aside when it next comes by.
    Condemned,
    /// It was damaged, and the back end believes it to be in use for good.
    SetAside,
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct RawTrack {
    site: u64,
    nanos: u64,
    kind: u32,
    cpu: u32,
}

impl RawTrack {
    pub(super) fn new(origin: Origin, cpu: usize, when: Duration) -> Self {
        let (kind, site) = origin.pack();
        Self { site, nanos: when.as_nanos() as u64, kind, cpu: cpu as u32 }
    }
}

/// Integers only and no padding, so that whatever a bug leaves there can be read.
///
/// Invariant: outside this file, a header is one whose `check` was right, or a fresh one.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct Header {
    pub(super) cache: u64,
    /// How many bytes the holder may use.
    pub(crate) size: u32,
    /// How many it could be given.
    pub(super) room: u32,
    life: u32,
    pub(super) mark: u32,
    pub(super) allocated: RawTrack,
    pub(super) freed: RawTrack,
    check: u64,
}

impl Header {
    /// The header that ends `gap` bytes before an object, if there is an intact one.
    ///
    /// # Safety
    /// Those bytes can be read.
    pub(super) unsafe fn read(object: usize, gap: usize) -> Option<Self> {
        // SAFETY: the caller's promise, and any bytes make a header.
        let header = unsafe { at::<Self>(object - gap - size_of::<Self>()).read_volatile() };
        (header.check == header.checksum(object)).then_some(header)
    }

    /// How far before an object its header can start.
    pub(super) const GAPS: [usize; 2] = [RED_ZONE, 0];

    fn checksum(&self, object: usize) -> u64 {
        let pair = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
        let tracks = [self.allocated, self.freed].map(|track| [track.site, track.nanos, pair(track.kind, track.cpu)]);
        let fields = [self.cache, pair(self.size, self.room), pair(self.life, self.mark)];
        fields.iter().chain(tracks.as_flattened()).fold(object as u64, |sum, word| mix(sum ^ word))
    }

    pub(crate) fn life(&self) -> Life {
        [Life::Free, Life::Live, Life::Condemned, Life::SetAside][self.life as usize % 4]
    }

    pub(super) fn with(self, life: Life) -> Self {
        Self { life: life as u32, ..self }
    }

    /// The last allocation and the last free.
    pub(crate) fn tracks(&self, observer: &'static dyn Observer) -> [Option<Track>; 2] {
        [self.allocated, self.freed].map(|track| {
            // SAFETY: by the invariant, the numbers are as they were packed, or zeros.
            let site = Site::new(unsafe { Origin::unpack(track.kind, track.site) }?, observer);
            Some(Track { site, cpu: track.cpu as usize, when: Duration::from_nanos(track.nanos) })
        })
    }
}

/// A byte that is not what it should be.
#[derive(Clone, Copy)]
pub(super) struct Damage {
    pub(super) kind: BugKind,
    pub(super) address: usize,
    pub(super) expected: u8,
    pub(super) found: u8,
}

/// Invariant: `object` is an object of `cache`, whose `debug_lock` is held or which nobody else
/// can reach, so that its header, its red zones and, while it is free, its bytes are ours.
pub(crate) struct Guarded<'a, P: Platform, B: Backend> {
    cache: &'a KmemCache<P, B>,
    object: usize,
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// # Safety
    /// The invariant of [`Guarded`] holds for as long as the result is used.
    pub(crate) unsafe fn guarded(&self, object: usize) -> Guarded<'_, P, B> {
        Guarded { cache: self, object }
    }
}

impl<P: Platform, B: Backend> Guarded<'_, P, B> {
    /// Makes a new slot a free object.
    pub(crate) fn prepare(&self, room: usize) {
        self.paint(self.blank(room));
    }

    /// A header in place of one that is lost. It claims no more room than the object must have.
    pub(super) fn stand_in(&self) -> Header {
        let sizes_vary = !B::HAS_SLABS && self.cache.role == Role::Kmalloc;
        self.blank(if sizes_vary { WORD } else { self.cache.object_size() })
    }

    fn blank(&self, room: usize) -> Header {
        Header { cache: self.cache.address() as u64, size: room as u32, room: room as u32, ..Header::default() }
    }

    pub(crate) fn header(&self) -> Option<Header> {
        // SAFETY: by the invariant.
        unsafe { Header::read(self.object, self.cache.guards.red_left_pad) }
    }

    pub(super) fn store(&self, header: Header) {
        let address = self.object - self.cache.guards.red_left_pad - size_of::<Header>();
        // SAFETY: by the invariant.
        unsafe { at::<Header>(address).write(Header { check: header.checksum(self.object), ..header }) };
    }

    /// Stores a header, and writes the patterns that go with it.
    pub(super) fn paint(&self, header: Header) {
        self.store(header);
        for (_, bytes, pattern) in self.patterns(&header) {
            // SAFETY: by the invariant.
            pieces(bytes).for_each(|(address, whole)| unsafe {
                if whole {
                    at::<u64>(address).write(pattern)
                } else {
                    at::<u8>(address).write(byte_of(pattern, address))
                }
            });
        }
    }

    /// The first byte that differs from what [`paint`](Self::paint) wrote.
    pub(super) fn damage(&self, header: &Header) -> Option<Damage> {
        self.patterns(header).find_map(|(kind, bytes, pattern)| {
            // SAFETY: by the invariant.
            let (word, byte) =
                (|a| unsafe { at::<u64>(a).read_volatile() }, |a| unsafe { at::<u8>(a).read_volatile() });
            let suspects = pieces(bytes).filter(|&(address, whole)| !whole || word(address) != pattern);
            let mut bytes = suspects.flat_map(|(address, whole)| address..address + if whole { WORD } else { 1 });
            let address = bytes.find(|&address| byte(address) != byte_of(pattern, address))?;
            Some(Damage { kind, address, expected: byte_of(pattern, address), found: byte(address) })
        })
    }

    /// Which bytes should hold which pattern.
    fn patterns(&self, header: &Header) -> impl Iterator<Item = (BugKind, Range<usize>, u64)> {
        let (object, zone) = (self.object, self.cache.guards.red_left_pad);
        let (live, end) = (header.life() == Life::Live, object + header.size as usize);
        let red = B::RED_ZONES[usize::from(live)];
        let zones = [object - zone..object, end..object + align_up(header.room as usize, WORD) + zone];
        let zones = zones.map(|bytes| (BugKind::RedzoneOverwritten, bytes, red));
        let poison = [(object..end - 1, POISON), (end - 1..end, POISON_END)];
        let poison = poison.map(|(bytes, pattern)| (BugKind::PoisonOverwritten, bytes, pattern));
        let poisoned = !live && self.cache.flags.contains(CacheFlags::POISON);
        zones.into_iter().filter(move |_| zone > 0).chain(poison.into_iter().filter(move |_| poisoned))
    }
}

/// Cuts bytes into aligned words where it can, and says of each piece whether it is one.
fn pieces(mut bytes: Range<usize>) -> impl Iterator<Item = (usize, bool)> {
    core::iter::from_fn(move || {
        let (address, whole) = (bytes.start, bytes.start.is_multiple_of(WORD) && bytes.len() >= WORD);
        bytes.nth(if whole { WORD - 1 } else { 0 }).map(|_| (address, whole))
    })
}

fn byte_of(pattern: u64, address: usize) -> u8 {
    pattern.to_ne_bytes()[address % WORD]
}

//! The descriptor that each frame has.

use core::cell::UnsafeCell;
use core::fmt;
use core::mem::MaybeUninit;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

use crate::list::Links;
use crate::zone::ZoneId;
use crate::{MAX_ORDER, Zone};

/// Frame numbers are below this: 52 bits of address with 4 KiB pages.
pub(crate) const FRAME_LIMIT: u64 = 1 << 40;

/// What a frame is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// It has never been released to the allocator. This has nothing to do with *the reserve*.
    Reserved,
    /// It lies in a block or an exact run, after the first frame.
    Inside,
    /// It starts a free block on a CPU's list.
    PerCpu,
    /// It starts a free block of this order.
    Free(u8),
    /// It starts an allocated block of this order.
    Allocated(u8),
    /// It starts an allocated [exact run](crate::Buddy::alloc_exact).
    Run,
}

/// The state byte of the last frame of an exact run, by which a wrong length is noticed. To the
/// outside it is `Inside`.
const RUN_END: u8 = 0x0d;

/// The state byte of a frame that is a whole exact run. To the outside it is `Run`.
const RUN_OF_ONE: u8 = 0x31;

impl State {
    /// One byte, so that a neighbour reads the state and the order together. A block on a CPU's
    /// list has its order in the low bits too.
    const fn encode(self) -> u8 {
        match self {
            Self::PerCpu => 0,
            Self::Reserved => 0x0e,
            Self::Inside => 0x0f,
            Self::Free(order) => 0x10 | order,
            Self::Allocated(order) => 0x20 | order,
            Self::Run => 0x30,
        }
    }

    const fn decode(byte: u8) -> Self {
        match byte {
            ..RUN_END => Self::PerCpu,
            0x0e => Self::Reserved,
            RUN_END | 0x0f => Self::Inside,
            0x30.. => Self::Run,
            0x20.. => Self::Allocated(byte & 0xf),
            _ => Self::Free(byte & 0xf),
        }
    }
}

/// The part of a descriptor that is lent to whoever holds the frame.
#[repr(C)]
struct Payload {
    kept: [MaybeUninit<u64>; 5],
    /// Holds the [`Links`] of a free page, and is this large whatever the size of a pointer.
    links: [MaybeUninit<u64>; 2],
}

/// The 64-byte descriptor of one frame: 8 bytes for the allocator, 56 for the frame's holder.
#[doc(alias = "struct page")]
#[repr(C, align(64))]
pub struct Page {
    payload: UnsafeCell<Payload>,
    frame_low: u32,
    frame_high: u8,
    zone: ZoneId,
    /// The order of the largest block around this frame that lies inside its region.
    max_order: u8,
    /// Changed by the block's holder, or under the lock of the list that the block is on.
    state: AtomicU8,
}

const _: () = assert!(size_of::<Page>() == 64 && size_of::<Payload>() == size_of::<[u64; 7]>());
const _: () = assert!(size_of::<Links>() <= size_of::<[u64; 2]>());

// SAFETY: the header is immutable or atomic. The payload is reached only through raw pointers,
// by the frame's holder or under the lock of the list that the frame is on.
unsafe impl Sync for Page {}
// SAFETY: the links point at other descriptors, which any thread may use.
unsafe impl Send for Page {}

impl Page {
    pub(crate) fn reserved(frame: usize, zone: ZoneId, max_order: u8) -> Self {
        let kept = [MaybeUninit::zeroed(); 5];
        Self {
            payload: UnsafeCell::new(Payload { kept, links: [MaybeUninit::zeroed(); 2] }),
            frame_low: frame as u32,
            frame_high: (frame as u64 >> 32) as u8,
            zone,
            max_order,
            state: AtomicU8::new(State::Reserved.encode()),
        }
    }

    /// The frame's number.
    #[doc(alias = "page_to_pfn")]
    #[inline]
    pub fn frame(&self) -> usize {
        (u64::from(self.frame_high) << 32 | u64::from(self.frame_low)) as usize
    }

    /// The frame's NUMA node.
    #[inline]
    pub fn node(&self) -> usize {
        self.zone.node()
    }

    /// The frame's zone.
    pub fn zone(&self) -> Zone {
        self.zone.zone()
    }

    /// What the frame is doing. Unless the caller holds the frame, that can change at any time.
    #[inline]
    pub fn state(&self) -> State {
        State::decode(self.state.load(Relaxed))
    }

    /// The order of the block that the frame starts, if it starts one. That can change as its
    /// [state](Self::state) can.
    pub fn order(&self) -> Option<u8> {
        let byte = self.state.load(Relaxed);
        (!matches!(State::decode(byte), State::Reserved | State::Inside | State::Run)).then_some(byte & 0xf)
    }

    /// The first descriptor of the buddy of the block that the frame starts. A block of the top order
    /// has none, nor has one whose buddy would leave the region.
    pub fn buddy(&self) -> Option<&'static Page> {
        // SAFETY: the order is below `max_order`.
        self.order().filter(|&order| order < self.max_order).map(|order| unsafe { self.buddy_at(order) })
    }

    /// The 56 bytes that the frame's holder may use as it likes. They start as zeros. The
    /// allocator never touches the first 40, and keeps links in the rest while the frame is free.
    #[inline]
    pub fn payload(&self) -> NonNull<[u64; 7]> {
        NonNull::from(&self.payload).cast()
    }

    #[inline]
    pub(crate) fn is(&self, state: State) -> bool {
        self.state.load(Relaxed) == state.encode()
    }

    #[inline]
    pub(crate) fn set(&self, state: State) {
        self.state.store(state.encode(), Relaxed);
    }

    /// The order of the block that the frame starts, if that is on its zone's free list.
    #[inline]
    pub(crate) fn free_order(&self) -> Option<u8> {
        Some(self.state.load(Relaxed) ^ State::Free(0).encode()).filter(|&order| order <= MAX_ORDER)
    }

    /// The order of the block that the frame starts, if that is allocated.
    #[inline]
    pub(crate) fn allocated_order(&self) -> Option<u8> {
        Some(self.state.load(Relaxed) ^ State::Allocated(0).encode()).filter(|&order| order <= MAX_ORDER)
    }

    /// Makes an exact run of frames that are all `Inside`. Only its two ends say so.
    #[inline]
    pub(crate) fn mark_run(run: &[Page]) {
        match run {
            [] => {}
            [only] => only.state.store(RUN_OF_ONE, Relaxed),
            [first, .., last] => {
                first.set(State::Run);
                last.state.store(RUN_END, Relaxed);
            }
        }
    }

    #[inline]
    pub(crate) fn is_marked_run(run: &[Page]) -> bool {
        match run {
            [] => false,
            [only] => only.state.load(Relaxed) == RUN_OF_ONE,
            [first, .., last] => first.is(State::Run) && last.state.load(Relaxed) == RUN_END,
        }
    }

    /// Makes all the frames of an exact run `Inside` again.
    #[inline]
    pub(crate) fn unmark_run(run: &[Page]) {
        run.first().into_iter().chain(run.last()).for_each(|end| end.set(State::Inside));
    }

    /// Marks the frame as the start of a block on a CPU's list.
    #[inline]
    pub(crate) fn park(&self, order: u8) {
        self.state.store(State::PerCpu.encode() | order, Relaxed);
    }

    pub(crate) fn is_parked(&self, order: u8) -> bool {
        self.state.load(Relaxed) == State::PerCpu.encode() | order
    }

    #[inline]
    pub(crate) fn zone_id(&self) -> ZoneId {
        self.zone
    }

    #[inline]
    pub(crate) fn max_order(&self) -> u8 {
        self.max_order
    }

    #[inline]
    pub(crate) fn links(&self) -> *mut Links {
        // SAFETY: this only computes the address of a field of `self`.
        unsafe { (&raw mut (*self.payload.get()).links).cast() }
    }

    /// The descriptor of the other half of the block of `order + 1` around this frame.
    ///
    /// # Safety
    /// `order` is below `max_order`.
    #[inline]
    pub(crate) unsafe fn buddy_at(&self, order: u8) -> &'static Page {
        let low = self.frame_low as isize;
        // SAFETY: below `max_order`, the larger block lies inside the region.
        unsafe { self.neighbour((low ^ 1 << order) - low) }
    }

    /// The descriptor of the frame that is `frames` further on.
    ///
    /// # Safety
    /// There is a descriptor of this allocator's at that distance.
    #[inline]
    pub(crate) unsafe fn neighbour(&self, frames: isize) -> &'static Page {
        let address = (&raw const *self).addr().wrapping_add_signed(frames * size_of::<Self>() as isize);
        // SAFETY: a descriptor is there, all of them are static, and `Region::new` exposed them.
        unsafe { &*core::ptr::with_exposed_provenance(address) }
    }
}

impl fmt::Debug for Page {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Page({:#x}, {:?})", self.frame(), self.state())
    }
}

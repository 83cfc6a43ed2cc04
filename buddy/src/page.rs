//! The descriptor that each frame has.

use core::cell::UnsafeCell;
use core::fmt;
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

use crate::list::Links;
use crate::zone::ZoneId;
use crate::{MAX_ORDER, MigrateType, Zone};

/// Frame numbers are below this: 52 bits of address with 4 KiB pages.
pub(crate) const FRAME_LIMIT: u64 = 1 << 40;

/// What a frame is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// It has not been released to the allocator. This has nothing to do with *the reserve*.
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

/// A migrate type shares a byte with the state, and another with an order. It has the top two bits.
const TYPE_SHIFT: u32 = 6;

/// The rest of such a byte.
const BELOW_TYPE: u8 = (1 << TYPE_SHIFT) - 1;

/// # Safety
/// The byte is a descriptor's `state` or `surroundings`.
#[inline]
unsafe fn type_in(byte: u8) -> MigrateType {
    // SAFETY: this file stores nothing in their top bits but zero or a type's number.
    unsafe { core::mem::transmute(byte >> TYPE_SHIFT) }
}

/// A block that is on a free list, or on its way to one, and which list that is.
#[derive(Clone, Copy)]
pub(crate) struct FreeBlock {
    pub(crate) page: &'static Page,
    pub(crate) order: u8,
    pub(crate) migrate_type: MigrateType,
}

impl FreeBlock {
    /// A block that is being freed. It goes by its pageblock's type, whatever it was allocated as.
    #[inline]
    pub(crate) fn in_pageblock(page: &'static Page, order: u8) -> Self {
        Self { page, order, migrate_type: page.pageblock_type() }
    }
}

impl State {
    /// One byte, so that a neighbour reads the state and the order together. A block on a CPU's
    /// list has its order in the low bits too.
    #[inline(always)]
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
    /// The type of the frame's pageblock, which changes under the zone's lock. Each descriptor has a copy,
    /// so that a free reads no other. Below it is the order of the largest aligned block around the frame
    /// that lies inside its region.
    surroundings: AtomicU8,
    /// The [`State`], and above it the type that the block is listed or was allocated as. Changed by the
    /// block's holder, or under the lock of the list that the block is on.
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
    pub(crate) fn reserved(frame: usize, zone: ZoneId, order_in_region: u8) -> Self {
        let kept = [MaybeUninit::zeroed(); 5];
        Self {
            payload: UnsafeCell::new(Payload { kept, links: [MaybeUninit::zeroed(); 2] }),
            frame_low: frame as u32,
            frame_high: (frame as u64 >> 32) as u8,
            zone,
            surroundings: AtomicU8::new(order_in_region),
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
        State::decode(self.state_byte())
    }

    /// The order of the block that the frame starts, if it starts one. That can change as its
    /// [state](Self::state) can.
    pub fn order(&self) -> Option<u8> {
        let byte = self.state_byte();
        (!matches!(State::decode(byte), State::Reserved | State::Inside | State::Run)).then_some(byte & 0xf)
    }

    /// The type of the pageblock around the frame. A steal can change it at any time.
    #[doc(alias = "get_pageblock_migratetype")]
    #[inline]
    pub fn pageblock_type(&self) -> MigrateType {
        // SAFETY: the byte is one of the two that have a type.
        unsafe { type_in(self.surroundings.load(Relaxed)) }
    }

    /// The type of the zone's list that the frame's block is on, or the type that it was allocated as, if the
    /// frame starts such a block. After a steal this may differ from its [pageblock's](Self::pageblock_type).
    pub fn block_type(&self) -> Option<MigrateType> {
        matches!(self.state(), State::Free(_) | State::Allocated(_)).then(|| self.migrate_type())
    }

    /// The 56 bytes that the frame's holder may use as it likes. They start as zeros. The
    /// allocator never touches the first 40, and keeps links in the rest while the frame is free.
    #[inline]
    pub fn payload(&self) -> NonNull<[u64; 7]> {
        NonNull::from(&self.payload).cast()
    }

    #[inline]
    pub(crate) fn set_pageblock_type(&self, migrate_type: MigrateType) {
        self.surroundings.store(self.order_in_region() | (migrate_type as u8) << TYPE_SHIFT, Relaxed);
    }

    #[inline]
    fn order_in_region(&self) -> u8 {
        self.surroundings.load(Relaxed) & BELOW_TYPE
    }

    #[inline]
    fn state_byte(&self) -> u8 {
        self.state.load(Relaxed) & BELOW_TYPE
    }

    /// The type of the zone's list that the block is on, or the type that it was allocated as.
    #[inline]
    pub(crate) fn migrate_type(&self) -> MigrateType {
        // SAFETY: the byte is one of the two that have a type.
        unsafe { type_in(self.state.load(Relaxed)) }
    }

    #[inline]
    pub(crate) fn is(&self, state: State) -> bool {
        self.state_byte() == state.encode()
    }

    #[inline]
    pub(crate) fn set(&self, state: State) {
        self.state.store(state.encode(), Relaxed);
    }

    #[inline]
    pub(crate) fn set_with_type(&self, state: State, migrate_type: MigrateType) {
        self.state.store(state.encode() | (migrate_type as u8) << TYPE_SHIFT, Relaxed);
    }

    /// The block that the frame starts, if that is on its zone's free lists.
    #[inline]
    pub(crate) fn free_block(&'static self) -> Option<FreeBlock> {
        let order = self.state_byte() ^ State::Free(0).encode();
        (order <= MAX_ORDER).then(|| FreeBlock { page: self, order, migrate_type: self.migrate_type() })
    }

    /// The order of the block that the frame starts, if that is allocated.
    #[inline]
    pub(crate) fn allocated_order(&self) -> Option<u8> {
        Some(self.state_byte() ^ State::Allocated(0).encode()).filter(|&order| order <= MAX_ORDER)
    }

    /// Makes an exact run of frames that are all `Inside`. Only its two ends say so.
    #[inline]
    pub(crate) fn mark_run(first: &Page, last: &Page) {
        if ptr::eq(first, last) {
            first.state.store(RUN_OF_ONE, Relaxed);
        } else {
            first.set(State::Run);
            last.state.store(RUN_END, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn is_marked_run(first: &Page, last: &Page) -> bool {
        if ptr::eq(first, last) {
            first.state_byte() == RUN_OF_ONE
        } else {
            first.is(State::Run) && last.state_byte() == RUN_END
        }
    }

    /// Makes all the frames of an exact run `Inside` again.
    #[inline]
    pub(crate) fn unmark_run(first: &Page, last: &Page) {
        first.set(State::Inside);
        last.set(State::Inside);
    }

    /// Marks the frame as the start of a block on a CPU's list.
    #[inline]
    pub(crate) fn park(&self, order: u8) {
        self.state.store(State::PerCpu.encode() | order, Relaxed);
    }

    pub(crate) fn is_parked(&self, order: u8) -> bool {
        self.state_byte() == State::PerCpu.encode() | order
    }

    #[inline]
    pub(crate) fn zone_id(&self) -> ZoneId {
        self.zone
    }

    #[inline]
    pub(crate) fn links(&self) -> *mut Links {
        // SAFETY: this only computes the address of a field of `self`.
        unsafe { (&raw mut (*self.payload.get()).links).cast() }
    }

    /// The first descriptor of the buddy of the block of an order that this frame starts, if arithmetic can
    /// find it: if the two blocks lie inside one region.
    #[inline]
    pub(crate) fn nearby_buddy(&self, order: u8) -> Option<&'static Page> {
        let low = self.frame_low as usize;
        // SAFETY: the block of the next order lies inside the region.
        (order < self.order_in_region()).then(|| unsafe { self.neighbour((low ^ 1 << order).wrapping_sub(low)) })
    }

    /// Another frame's descriptor, if arithmetic can find it: if one aligned block has both frames, and lies
    /// inside this one's region.
    #[inline]
    pub(crate) fn nearby(&self, frame: usize) -> Option<&'static Page> {
        let is_near = (self.frame() ^ frame) >> self.order_in_region() == 0;
        // SAFETY: the frame is in this one's region.
        is_near.then(|| unsafe { self.neighbour(frame.wrapping_sub(self.frame())) })
    }

    /// The descriptor of the frame that is `frames` further on. That wraps around, to go back.
    ///
    /// # Safety
    /// The frame is in this one's region.
    #[inline]
    unsafe fn neighbour(&self, frames: usize) -> &'static Page {
        let address = ptr::from_ref(self).addr().wrapping_add(frames.wrapping_mul(size_of::<Self>()));
        // SAFETY: a region's descriptors lie side by side and are static, and `Region::new` exposed them.
        unsafe { &*ptr::with_exposed_provenance(address) }
    }
}

impl fmt::Debug for Page {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Page({:#x}, {:?})", self.frame(), self.state())
    }
}

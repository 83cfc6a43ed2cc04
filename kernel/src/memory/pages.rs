//! The page allocator, and using it directly.

use core::ops::Range;
use core::ptr::{self, NonNull};
use core::slice;

use flagstone_boot::cpu::Once;
use flagstone_boot::layout::{DESCRIPTORS, LINEAR, PAGE_SIZE};
use flagstone_boot::{Machine, cpu};
use flagstone_buddy::{Buddy, MigrateType, Page, Priority, Relax, Request, Zone, ZoneInfo};

use super::poison;
use crate::cores;

/// Memory below this is the DMA zone, as on Linux for arm64.
pub const DMA_LIMIT: usize = 1 << 32;

/// How a core waits for one of buddy's locks.
pub struct Yield;

impl Relax for Yield {
    #[inline(always)]
    fn relax() {
        cpu::relax();
    }
}

/// How many times larger the linear map is than the array of descriptors.
const SCALE: usize = PAGE_SIZE / size_of::<Page>();

/// Every call on it is made with interrupts masked.
#[unsafe(no_mangle)]
pub static BUDDY: Buddy<Yield> = Buddy::new();

pub(super) static MACHINE: Once<&Machine> = Once::new();

pub fn machine() -> &'static Machine {
    MACHINE.get().expect("the page allocator has started")
}

pub fn frames(range: &Range<usize>) -> Range<usize> {
    range.start / PAGE_SIZE..range.end / PAGE_SIZE
}

/// The frames of all the RAM, range by range.
pub fn all_frames() -> impl Iterator<Item = Range<usize>> {
    machine().memory.iter().map(|ram| frames(&ram.range))
}

/// Hands over a frame of the early heap, unless the machine reserves it.
pub(super) fn release(frame: usize) -> bool {
    let reserved = machine().reserved.iter().any(|range| frames(range).contains(&frame));
    !reserved && cpu::masked(|| BUDDY.release(frame..frame + 1)).is_ok()
}

/// Keeps Linux's `min_free_kbytes` back. Each zone's marks, and its CPUs' limit, follow from that.
pub fn set_reserve() {
    let kib = flagstone_buddy::min_free_kbytes(BUDDY.total_frames() * (PAGE_SIZE / 1024));
    cpu::masked(|| BUDDY.set_reserve(kib * 1024 / PAGE_SIZE));
}

/// Starts the counts of the zones' locks from 0.
pub fn count_locks() {
    cpu::masked(|| BUDDY.count_locks());
}

pub fn initrd(machine: &Machine) -> Option<&'static [u8]> {
    // SAFETY: `init` mapped it, and kept it from the page allocator.
    machine.initrd.as_ref().map(|initrd| unsafe { slice::from_raw_parts(pointer(LINEAR + initrd.start), initrd.len()) })
}

#[inline(never)]
pub fn free_pages() -> usize {
    cpu::masked(|| BUDDY.free_frames())
}

pub fn zones() -> impl Iterator<Item = ZoneInfo> {
    let mut zones = BUDDY.zones();
    core::iter::from_fn(move || cpu::masked(|| zones.next()))
}

/// How many of a zone's free pages are on CPUs' lists, and so not on the zone's own.
pub fn parked(zone: &ZoneInfo) -> usize {
    zone.free.saturating_sub(zone.free_blocks.iter().enumerate().map(|(order, count)| count << order).sum())
}

/// As [`Buddy::free_list`], for the lists of all migrate types, one after the other.
pub fn free_list(zone: &ZoneInfo, holder: Option<usize>, order: u8, frames: &mut [usize]) -> usize {
    MigrateType::ALL.into_iter().fold(0, |count, migrate_type| {
        let rest = frames.get_mut(count..).unwrap_or_default();
        count + cpu::masked(|| BUDDY.free_list(zone.node, zone.zone, holder, order, migrate_type, rest))
    })
}

/// A migrate type's name, as Linux's files have it but in lower case.
pub fn type_name(migrate_type: MigrateType) -> &'static str {
    ["unmovable", "movable", "reclaimable"][migrate_type as usize]
}

/// The frames that a zone has descriptors for, range by range from the lowest.
pub fn ranges(&ZoneInfo { node, zone, .. }: &ZoneInfo) -> impl Iterator<Item = Range<usize>> + Clone + use<> {
    let (low, high) = if zone == Zone::Dma { (0, DMA_LIMIT) } else { (DMA_LIMIT, usize::MAX) };
    let on_node = machine().memory.iter().filter(move |ram| ram.node == node);
    let in_zone = on_node.map(move |ram| ram.range.start.max(low)..ram.range.end.min(high));
    in_zone.filter(|range| !range.is_empty()).map(|range| frames(&range))
}

pub fn validate() -> Result<(), flagstone_buddy::Error> {
    cpu::masked(|| BUDDY.validate())
}

/// Where a frame is in the linear map.
pub fn address(frame: usize) -> usize {
    LINEAR + frame * PAGE_SIZE
}

/// The descriptor of the frame around any address of the linear map.
#[inline(never)]
pub fn descriptor(address: usize) -> Option<&'static Page> {
    BUDDY.page(address.checked_sub(LINEAR)? / PAGE_SIZE)
}

/// # Safety
/// The address is in the linear map, in a frame that buddy has been given.
#[inline(always)]
pub unsafe fn descriptor_unchecked(address: usize) -> &'static Page {
    // Where the descriptor of virtual page 0 would be, so that this is one shift and one addition.
    let origin = ptr::with_exposed_provenance::<Page>(DESCRIPTORS).wrapping_sub(LINEAR / PAGE_SIZE);
    // SAFETY: the caller's promise, and `ram::init` put each frame's descriptor there.
    unsafe { &*origin.wrapping_add(address / PAGE_SIZE) }
}

/// A pointer to any address. What is done with it is the caller's affair.
pub fn pointer(address: usize) -> *mut u8 {
    ptr::with_exposed_provenance_mut(address)
}

/// The node of a block from any heap.
pub fn node_of(block: NonNull<u8>) -> Option<usize> {
    descriptor(block.addr().get()).map(Page::node)
}

/// Takes a page from this core's node, or else from any.
#[inline]
pub fn alloc_page(reserve: bool) -> Option<NonNull<u8>> {
    #[inline(always)]
    fn request(node: usize, reserve: bool) -> Request {
        let priority = if reserve { Priority::Emergency } else { Priority::Ordinary };
        Request::new().node(node).priority(priority).cpu(cpu::id())
    }
    #[cold]
    fn from_zones(reserve: bool) -> Option<&'static Page> {
        let mut nodes = [cores::node(cpu::id())].into_iter().chain(0..machine().nodes);
        let page = nodes.find_map(|node| cpu::masked(|| BUDDY.alloc(0, request(node, reserve)).ok()));
        // SAFETY: the page has just been allocated.
        page.inspect(|page| unsafe { poison::check(address(page.frame())..address(page.frame() + 1)) })
    }
    let take_cached = || BUDDY.alloc_cached(0, request(cores::node(cpu::id()), reserve));
    let cached = if poison::is_on() { None } else { cpu::masked(take_cached) };
    let page = cached.or_else(|| from_zones(reserve))?;
    // The descriptors are one array, so this is quicker than reading the frame's number.
    let offset = (core::ptr::from_ref(page).addr() - DESCRIPTORS) * SCALE;
    // SAFETY: the linear map is at the top of the address space.
    Some(unsafe { NonNull::new_unchecked(pointer(LINEAR + offset)) })
}

/// # Safety
/// The page came from [`alloc_page`], and is not used again.
#[inline]
pub unsafe fn free_page(page: NonNull<u8>) {
    /// # Safety
    /// The caller holds the page, and gives it up.
    #[cold]
    unsafe fn to_zone(page: &'static Page) {
        // SAFETY: its holder is done with the page.
        unsafe { poison::fill(address(page.frame())..address(page.frame() + 1)) };
        // SAFETY: the page is buddy's, and its holder gives it up.
        cpu::masked(|| unsafe { BUDDY.free(page, Some(cpu::id())) }).expect("the page was allocated");
    }
    // SAFETY: the page came from buddy, and is still the caller's if the first try refuses it.
    unsafe {
        // A page's address is aligned, so its descriptor is one shift and one addition away.
        let offset = page.addr().get() / SCALE;
        let page = &*pointer((DESCRIPTORS - LINEAR / SCALE).wrapping_add(offset)).cast::<Page>();
        if poison::is_on() || !cpu::masked(|| BUDDY.free_cached(page, 0, cpu::id())) {
            to_zone(page);
        }
    }
}

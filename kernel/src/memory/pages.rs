//! The page allocator: giving it the machine's RAM, and using it directly.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::slice;

use flagstone_boot::cpu::Once;
use flagstone_boot::layout::{DESCRIPTORS, LINEAR, PAGE_SIZE};
use flagstone_boot::mmu::{self, Access};
use flagstone_boot::{Machine, Ram, cpu, smp, symbols};
use flagstone_buddy::{Buddy, CpuPages, MigrateType, Page, Priority, Region, Relax, Request, Zone, ZoneInfo};

use super::poison;
use crate::cores;
use crate::ranges::Ranges;

/// Memory below this is the DMA zone, as on Linux for arm64.
pub const DMA_LIMIT: usize = 1 << 32;

/// What one entry of a level 2 page table maps.
const BLOCK: usize = 2 << 20;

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

static MACHINE: Once<&Machine> = Once::new();

#[derive(Debug, thiserror::Error)]
pub enum InitError {
    #[error("no room for {0}")]
    NoRoom(&'static str),
    #[error(transparent)]
    Buddy(#[from] flagstone_buddy::Error),
}

pub fn machine() -> &'static Machine {
    MACHINE.get().expect("the page allocator has started")
}

/// Maps the RAM, gives each core its stacks, and hands all that is left to the page allocator.
///
/// # Safety
/// This is done once, on the boot core, while the early heap is in use.
pub unsafe fn init(machine: &'static Machine) -> Result<(), InitError> {
    MACHINE.call_once(|| machine);
    let mut regions = Ranges(machine.memory.clone());
    regions.split_at(DMA_LIMIT);

    // The linear map leaves out the image, so that text has no writable alias, all but the part
    // of it that the early heap will hand over.
    let (image, early) = (mmu::image(), symbols::spare_memory());
    let mut free = regions.clone();
    let holes = [image.start..mmu::image_physical(early.start), mmu::image_physical(early.end)..image.end];
    machine.reserved.iter().chain(&holes).for_each(|hole| free.remove(hole));
    for Ram { range, .. } in &free.0 {
        // SAFETY: the caller's promise, and this is RAM at its place in the linear map.
        unsafe { mmu::map(LINEAR + range.start, range.clone(), Access::Data) };
    }
    machine.initrd.iter().chain([&image]).for_each(|used| free.remove(used));

    let mut mapped = 0;
    for ram in &regions.0 {
        // SAFETY: the caller's promise, and the regions are in ascending order.
        unsafe { add_region(ram, &mut free, &mut mapped) }?;
    }
    for (cpu, core) in machine.cores.iter().enumerate().skip(1) {
        let stacks = free.take(smp::stack_bytes(), PAGE_SIZE, 0, core.node).ok_or(InitError::NoRoom("stacks"))?;
        // SAFETY: the caller's promise, and the memory has been taken for good.
        unsafe { smp::map_stacks(cpu, stacks) };
    }
    let lists: Vec<_> = machine.cores.iter().map(|_| CpuPages::new()).collect();
    cpu::masked(|| {
        BUDDY.set_cpus(lists.leak())?;
        free.0.iter().try_for_each(|ram| BUDDY.release(frames(&ram.range)))
    })?;
    Ok(())
}

pub fn frames(range: &Range<usize>) -> Range<usize> {
    range.start / PAGE_SIZE..range.end / PAGE_SIZE
}

/// The frames of all the RAM, range by range.
pub fn all_frames() -> impl Iterator<Item = Range<usize>> {
    machine().memory.iter().map(|ram| frames(&ram.range))
}

/// Puts memory behind a region's part of the array of descriptors, and tells buddy of it.
///
/// # Safety
/// As for [`init`]. The array is mapped up to `mapped`, and no region so far lies above this one.
unsafe fn add_region(ram: &Ram, free: &mut Ranges, mapped: &mut usize) -> Result<(), InitError> {
    let frames = frames(&ram.range);
    let array = DESCRIPTORS + frames.start * size_of::<Page>()..DESCRIPTORS + frames.end * size_of::<Page>();
    let (start, end) = ((array.start / PAGE_SIZE * PAGE_SIZE).max(*mapped), array.end.next_multiple_of(PAGE_SIZE));
    if start < end {
        // If the two addresses agree within a block, the mapping can be made of blocks.
        let align = if end - start >= BLOCK { BLOCK } else { PAGE_SIZE };
        let memory =
            free.take(end - start, align, start % align, ram.node).ok_or(InitError::NoRoom("page descriptors"))?;
        // SAFETY: the caller's promise, and the memory has been taken for good.
        unsafe { mmu::map(start, memory..memory + (end - start), Access::Data) };
        *mapped = end;
    }
    // SAFETY: that part of the array is mapped, and is this region's alone.
    let descriptors = unsafe { slice::from_raw_parts_mut(pointer(array.start).cast(), frames.len()) };
    let zone = if ram.range.start < DMA_LIMIT { Zone::Dma } else { Zone::Normal };
    let region = Box::leak(Box::new(Region::new(frames.start, descriptors, ram.node, zone)?));
    Ok(cpu::masked(|| BUDDY.add(region))?)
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
    // SAFETY: the caller's promise, and `pages::init` put each frame's descriptor there.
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

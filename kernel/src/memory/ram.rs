//! Mapping the machine's RAM, and giving it to the page allocator.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::slice;

use flagstone_boot::layout::{DESCRIPTORS, LINEAR, PAGE_SIZE};
use flagstone_boot::mmu::{self, Access};
use flagstone_boot::{Machine, Ram, cpu, smp, symbols};
use flagstone_buddy::{CpuPages, Page, Region, Zone};

use super::pages::{BUDDY, DMA_LIMIT, MACHINE, frames, pointer};
use crate::ranges::Ranges;

/// What one entry of a level 2 page table maps.
const BLOCK: usize = 2 << 20;

#[derive(Debug, thiserror::Error)]
pub enum InitError {
    #[error("no room for {0}")]
    NoRoom(&'static str),
    #[error(transparent)]
    Buddy(#[from] flagstone_buddy::Error),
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

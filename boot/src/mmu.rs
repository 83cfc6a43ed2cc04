//! Mapping everything but the image.
//!
//! Here mappings are only ever [added](crate::mapping), so no TLB has to be flushed. [`remap`](crate::remap) changes them.

use core::arch::asm;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::Relaxed;

use aarch64_paging::descriptor::{El1Attributes, PhysicalAddress};
use aarch64_paging::paging::{El1And0, MemoryRegion, PageTable, RootTable, Translation, VaRange};

use crate::cpu::Mutex;
use crate::layout::{self, IMAGE, LINEAR, PAGE_SIZE, TREE};
pub use crate::table::Access;
use crate::table::{LOAD_ADDRESS, ROOT};
use crate::tree::check::{HEADER_SIZE, total_size};
use crate::{TreeError, mapping, probe};

/// Page tables come from the global allocator, which during boot gives memory inside the image.
struct InImage;

impl Translation<El1Attributes> for InImage {
    fn allocate_table(&mut self) -> (NonNull<PageTable<El1Attributes>>, PhysicalAddress) {
        let table = PageTable::new();
        assert!(table.addr().get() >= IMAGE, "mappings are made while the early heap is in use");
        // The table walker must see the zeros before it sees a link to them.
        publish();
        (table, PhysicalAddress(image_physical(table.expose_provenance().get())))
    }

    unsafe fn deallocate_table(&mut self, _: NonNull<PageTable<El1Attributes>>) {
        unreachable!("no table is ever freed");
    }

    fn physical_to_virtual(&self, table: PhysicalAddress) -> NonNull<PageTable<El1Attributes>> {
        let address = table.0 - LOAD_ADDRESS.load(Relaxed) + IMAGE;
        NonNull::new(ptr::with_exposed_provenance_mut(address)).expect("the image is not at 0")
    }
}

/// The 512 GiB from [`LINEAR`] on: a table of level 1, which sees them as addresses from 0.
static WINDOW: Mutex<Option<RootTable<El1And0, InImage>>> = Mutex::new(None);

/// Lets the table walkers see what has been written to a table.
pub(crate) fn publish() {
    // SAFETY: barriers only.
    unsafe { asm!("dsb ishst", "isb", options(nostack, preserves_flags)) };
}

/// The physical address of an address in the image.
pub fn image_physical(address: usize) -> usize {
    address - IMAGE + LOAD_ADDRESS.load(Relaxed)
}

/// The physical addresses of the whole image.
pub fn image() -> Range<usize> {
    image_physical(IMAGE)..image_physical(layout::sections().stacks.end)
}

/// Maps physical memory at `address`, in whole pages.
///
/// # Safety
/// The addresses are in the part of the [layout](crate::layout) that is meant for this memory, and
/// are not mapped in any other way. The early heap is still the global allocator.
pub unsafe fn map(address: usize, physical: Range<usize>, access: Access) {
    let mut window = WINDOW.lock();
    let table = window.get_or_insert_with(|| {
        let table = RootTable::with_va_range(InImage, 1, El1And0, VaRange::Lower);
        ROOT.set(0, LINEAR, table.to_physical().0, 0);
        table
    });
    let region = MemoryRegion::new(address - LINEAR, address - LINEAR + physical.len());
    let start = PhysicalAddress(physical.start / PAGE_SIZE * PAGE_SIZE);
    mapping::add(table, &region, start, access.attributes())
        .expect("it is in the window, and is mapped in no other way");
    publish();
}

/// Maps a device's registers into the linear map.
///
/// # Safety
/// A device with registers of the form `T` is at that physical address.
pub(crate) unsafe fn map_device<T>(physical: usize) -> &'static T {
    // SAFETY: the caller's promise; a device's addresses are not RAM's.
    unsafe {
        map(LINEAR + physical, physical..physical + size_of::<T>(), Access::Device);
        &*ptr::with_exposed_provenance(LINEAR + physical)
    }
}

/// Maps the device tree at a physical address.
///
/// # Safety
/// This is done once, on the boot core, while the early heap is the global allocator. The bytes
/// are not read once their memory has been given to another allocator.
pub(crate) unsafe fn map_tree(physical: usize) -> Result<&'static [u8], TreeError> {
    if physical == 0 || !physical.is_multiple_of(8) || physical >> 48 != 0 {
        return Err(TreeError::Missing);
    }
    let address = TREE + physical % PAGE_SIZE;
    // SAFETY: this part of the window is the tree's, and is mapped the same way each time. The
    // bytes are not read until each page is known to have memory behind it.
    let view = |size: usize| unsafe {
        map(address, physical..physical + size, Access::ReadOnly);
        let mut pages = (address..address + size).step_by(PAGE_SIZE).chain([address + size - 1]);
        pages.try_for_each(|page| probe::read(page).map(drop)).map_err(|_| TreeError::Missing)?;
        Ok(core::slice::from_raw_parts(ptr::with_exposed_provenance::<u8>(address), size))
    };
    view(total_size(view(HEADER_SIZE)?)?)
}

//! What the heap needs for its guard pages: a way to unmap one, and word of a fault.

use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use flagstone_boot::page_fault::{self, PageFault};
use flagstone_boot::remap;
use flagstone_slab::{Access, Config, GuardPages};

use super::{heaps, pages};
use crate::input::params::Guard;

static IS_ON: AtomicBool = AtomicBool::new(false);

/// The settings for guarding one allocation in so many.
pub fn one_in(allocations: usize) -> GuardPages {
    // SAFETY: `remap` changes one page for every core, and takes its tables from buddy and not from a heap.
    unsafe { GuardPages::new(allocations, set_mapped) }
}

/// Gives the settings of the kernel's own heap what the command line asks for, and starts to listen for faults.
pub fn set_up(wanted: Guard, config: &mut Config) {
    if wanted.one_in > 0 {
        let settings = config.guard.insert(one_in(wanted.one_in));
        settings.caches = wanted.caches.unwrap_or(settings.caches);
        settings.objects = wanted.objects.unwrap_or(settings.objects);
        IS_ON.store(true, Relaxed);
        page_fault::set_handler(|fault| is_guarded(fault.address) && guard_fault(fault.pc(), fault));
    }
}

pub fn is_on() -> bool {
    IS_ON.load(Relaxed)
}

/// Whether an address is in the pool of the kernel's own heap.
pub fn is_guarded(address: usize) -> bool {
    heaps::heap().is_guarded(address)
}

/// # Safety
/// The page is one of a heap's pool.
unsafe fn set_mapped(page: NonNull<u8>, mapped: bool) -> bool {
    // SAFETY: the page is the heap's, a table's page is never freed, and no heap starts before the hand-over.
    unsafe { remap::set_mapped(page.addr().get(), mapped, || Some(pages::alloc_page(true)?.addr().get())) }
}

/// Every stray access that a guard page catches comes here, so this is the place for a breakpoint. `pc` is the
/// address of the guilty instruction, which has not yet had its way.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn guard_fault(pc: usize, fault: &PageFault) -> bool {
    let access = if fault.is_write { Access::Write } else { Access::Read };
    heaps::heap().guard_fault(fault.address, access, [pc].into_iter().chain(fault.backtrace().skip(1)))
}

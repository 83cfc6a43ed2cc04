//! Releasing a core that the loader has left polling a word of memory.

use core::arch::asm;
use core::ptr;

use crate::layout::{PAGE_SIZE, RELEASE};
use crate::mmu::{self, Access};
use crate::probe::{self, Fault};

fn word(cpu: usize, physical: usize) -> usize {
    RELEASE + cpu * PAGE_SIZE + physical % PAGE_SIZE
}

/// Maps the word that a core polls. Being reserved, it is not in the linear map.
///
/// # Safety
/// That is its physical address, and the early heap is the global allocator.
pub(crate) unsafe fn map(cpu: usize, physical: usize) {
    // SAFETY: the caller's promise, and this page of the window is the core's.
    unsafe { mmu::map(word(cpu, physical), physical..physical + size_of::<usize>(), Access::Data) };
}

/// Sends the core to `entry`, along with any others that poll the same word.
///
/// # Safety
/// The word has been [mapped](map), and `entry` is the physical address of code for such cores.
pub(crate) unsafe fn release(cpu: usize, physical: usize, entry: usize) -> Result<(), Fault> {
    let word = word(cpu, physical);
    probe::read(word)?;
    // The core polls with its caches off, so the line has to reach memory before the event wakes it.
    // SAFETY: the caller's promise. The word is aligned, so that the core sees all of it or none.
    unsafe {
        ptr::with_exposed_provenance_mut::<usize>(word).write_volatile(entry);
        asm!("dc civac, {}", "dsb sy", "sev", in(reg) word, options(nostack, preserves_flags));
    }
    Ok(())
}

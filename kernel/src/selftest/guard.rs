//! The test of guard pages on the real MMU, for a kernel that has them.

use core::ptr::NonNull;

use flagstone_boot::{probe, smp};
use flagstone_slab::AllocFlags;

use super::{Stop, Test, Verdict, ensure};
use crate::memory::{guard, heaps, watch};

pub fn tests() -> &'static [Test] {
    if guard::is_on() { &[("stale_reads_in_handlers", stale_reads_in_handlers)] } else { &[] }
}

fn guarded_block() -> Verdict<NonNull<u8>> {
    for _ in 0..20_000 {
        let block = heaps::heap().kzalloc(64, AllocFlags::KERNEL)?;
        if guard::is_guarded(block.addr().get()) {
            return Ok(block);
        }
        // SAFETY: it has just been allocated.
        unsafe { heaps::heap().kfree(block.as_ptr()) };
    }
    Err(Stop::Skipped("kmalloc to be guarded more often"))
}

/// Each core has the page in its TLB when another frees it. All but the first read it in an interrupt handler.
fn stale_reads_in_handlers() -> Verdict {
    for cpu in smp::online() {
        let block = guarded_block()?;
        let (address, mut seen) = (block.addr().get(), None);
        let mut reports_of_a_read = || watch::drill(|| smp::call(cpu, &mut || seen = probe::read(address).ok()));
        let while_live = reports_of_a_read();
        // SAFETY: the block is live.
        unsafe { heaps::heap().kfree(block.as_ptr()) };
        ensure!((while_live, reports_of_a_read()) == (0, 1) && seen == Some(0));
    }
    Ok(())
}

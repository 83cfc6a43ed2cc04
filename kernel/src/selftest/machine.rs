//! Tests of the MMU, the page allocator and the cores.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use flagstone_boot::layout::{self, LINEAR};
use flagstone_boot::{cpu, mmu, probe, smp};
use flagstone_buddy::{MigrateType, Priority, Request, State};
use flagstone_slab::Cpus;

use super::{Verdict, ensure};
use crate::cores;
use crate::memory::pages::{self, BUDDY};
use crate::memory::platform::Hardware;

/// The instruction `ret`.
const RET: u32 = 0xd65f_03c0;

fn faults<T>(access: Result<T, probe::Fault>, cause: &str) -> bool {
    access.is_err_and(|fault| fault.cause() == cause)
}

pub fn page_permissions() -> Verdict {
    static RODATA: u32 = RET;
    let (stack, heap) = (RET, Box::new(RET));
    let [rodata, stack, heap] = [&RODATA, &stack, &*heap].map(|word| core::ptr::from_ref(word).expose_provenance());
    let text = layout::sections().text.start;
    // SAFETY: each write stores the byte that is there, and each jump is to a lone `ret`.
    unsafe {
        let rewrite = |address| probe::write(address, probe::read(address)?);
        ensure!(faults(rewrite(text), "permission fault") && faults(rewrite(rodata), "permission fault"));
        ensure!(rewrite(heap).is_ok());
        ensure!([rodata, stack, heap].into_iter().all(|address| faults(probe::execute(address), "permission fault")));
    }
    ensure!(faults(probe::read(0), "translation fault"));
    // Text has no other address: neither its physical one, nor one in the linear map.
    let physical = mmu::image_physical(text);
    ensure!([physical, LINEAR + physical].into_iter().all(|alias| faults(probe::read(alias), "translation fault")));
    Ok(())
}

pub fn guard_pages() -> Verdict {
    for stack in smp::online().flat_map(layout::stacks) {
        ensure!(probe::read(stack.start).is_ok() && probe::read(stack.end - 1).is_ok());
        ensure!(faults(probe::read(stack.start - 1), "translation fault"));
    }
    Ok(())
}

pub fn buddy_split_and_merge() -> Verdict {
    let zone = pages::zones().max_by_key(|zone| zone.free).expect("the machine has memory");
    cpu::masked(|| BUDDY.drain());
    // The list is made first, and with room to spare, since making it may take pages too.
    let mut taken = Vec::with_capacity(pages::zones().map(|zone| zone.free_blocks[0]).sum::<usize>() + 128);
    cpu::masked(|| {
        BUDDY.drain();
        let blocks = || {
            BUDDY.zones().find(|other| (other.node, other.zone) == (zone.node, zone.zone)).map(|zone| zone.free_blocks)
        };
        // The type with the largest block need not steal.
        let of_type = |migrate_type| BUDDY.type_info(zone.node, zone.zone, migrate_type).free_blocks;
        let largest = |&migrate_type: &MigrateType| of_type(migrate_type).iter().rposition(|&count| count > 0);
        let migrate_type = MigrateType::ALL.into_iter().max_by_key(largest).unwrap_or_default();
        let request = Request::new().node(zone.node).zone(zone.zone).priority(Priority::Emergency);
        let (of_all_types, before) = (blocks(), of_type(migrate_type));
        // Take single pages until none is left, and then one more, which must split a block.
        taken.extend((0..=before[0]).map_while(|_| BUDDY.alloc(0, request.migrate_type(migrate_type)).ok()));
        let split = of_type(migrate_type);
        // SAFETY: the pages have just been allocated.
        let freed =
            taken.iter().all(|page| page.state() == State::Allocated(0) && unsafe { BUDDY.free(page, None) }.is_ok());
        let order = (1..before.len()).find(|&order| before[order] > 0).unwrap_or(0);
        ensure!(freed && split[..order].iter().all(|&halves| halves == 1) && split[order] == before[order] - 1);
        ensure!(blocks() == of_all_types && BUDDY.validate().is_ok());
        Ok(())
    })
}

pub fn cross_calls() -> Verdict {
    // Every core calls on its neighbour, all at the same time.
    let answered = AtomicUsize::new(0);
    cores::everywhere(|| {
        let next = smp::online().find(|&other| other > cpu::id()).unwrap_or(0);
        let mut answer = || _ = answered.fetch_add((cpu::id() == next && !Hardware.may_wait()).into(), Relaxed);
        smp::call(next, &mut answer);
    });
    ensure!(answered.into_inner() == smp::online().count());
    ensure!(Hardware.may_wait() && !cpu::masked(|| Hardware.may_wait()));
    Ok(())
}

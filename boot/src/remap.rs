//! Taking single pages out of the linear map and putting them back, while every core runs.
//!
//! RAM is mapped in blocks of 2 MiB or 1 GiB, so a page's block has to be split first. The architecture
//! forbids replacing a valid entry, and demands *break-before-make*: make it invalid, flush it from every
//! core's TLB, and only then write the new one. A core that touches the block meanwhile faults, and
//! [tries again](is_mapped_after_all).

use core::arch::asm;
use core::ptr;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::cpu::{self, Mutex};
use crate::layout::{DESCRIPTORS, IMAGE, LINEAR, PAGE_SIZE};
use crate::table::{ENTRIES, LOAD_ADDRESS, ROOT, TABLE_OR_PAGE, Table, VALID};
use crate::{mmu, probe};

/// The bits of an entry that are a physical address.
const ADDRESS: usize = (1 << 48) - PAGE_SIZE;

/// For splitting blocks of 1 GiB. Their entries are broken in turn, which must not take the table itself
/// out of reach, so these lie outside the linear map.
static SPARE_TABLES: [Table; 4] = [const { Table::empty() }; 4];

/// Held for any change. It counts the spare tables that have been used.
static CHANGING: Mutex<usize> = Mutex::new(0);

/// Held while a block is broken. Its holder waits for nobody, so a core may wait for it whatever else it holds.
static BROKEN: Mutex<()> = Mutex::new(());

/// Maps or unmaps one page of RAM in the linear map, on every core, and returns whether it could. If a block has
/// to be split, `new_table` is asked for the address there of a page that is never freed.
///
/// # Safety
/// The page is the caller's, and so is the one from `new_table`. The early heap has been handed over, so
/// [`mmu::map`] is not called again.
pub unsafe fn set_mapped(page: usize, mapped: bool, new_table: impl Fn() -> Option<usize>) -> bool {
    cpu::masked(|| {
        let mut spares_used = CHANGING.lock();
        let Some(entry) = page_entry(page, &mut spares_used, new_table) else { return false };
        // An invalid entry keeps its other bits, for when the page comes back.
        entry.store(entry.load(Relaxed) & !VALID | if mapped { VALID } else { 0 }, Relaxed);
        if mapped {
            mmu::publish()
        } else {
            flush_page(page)
        }
        true
    })
}

/// Whether a translation fault at an address came only of a change that is over by now.
pub(crate) fn is_mapped_after_all(address: usize) -> bool {
    let _whole = BROKEN.lock();
    probe::is_mapped(address)
}

/// The entry of the last level for a page of the linear map. Blocks on the way to it are split.
fn page_entry(
    page: usize,
    spares_used: &mut usize,
    new_table: impl Fn() -> Option<usize>,
) -> Option<&'static AtomicUsize> {
    let mut table = Some(&ROOT).filter(|_| (LINEAR..DESCRIPTORS).contains(&page))?;
    for level in 0..3 {
        let entry = Some(table.entry(level, page)).filter(|entry| entry.load(Relaxed) & VALID != 0)?;
        if entry.load(Relaxed) & TABLE_OR_PAGE == 0 {
            let new = match level {
                1 => mmu::image_physical(SPARE_TABLES.get(*spares_used).inspect(|_| *spares_used += 1)?.address()),
                _ => new_table()? - LINEAR,
            };
            split(entry, level, new);
        }
        table = table_at(entry.load(Relaxed) & ADDRESS);
    }
    Some(table.entry(3, page)).filter(|entry| entry.load(Relaxed) != 0)
}

fn table_at(physical: usize) -> &'static Table {
    let in_image = mmu::image().contains(&physical);
    let address = if in_image { physical - LOAD_ADDRESS.load(Relaxed) + IMAGE } else { LINEAR + physical };
    // SAFETY: it is a page that is a table for good, and is mapped there. Its entries are atomic.
    unsafe { &*ptr::with_exposed_provenance(address) }
}

/// Replaces a block by the table at a physical address, which is made to map the same.
fn split(entry: &AtomicUsize, level: usize, physical: usize) {
    let block = entry.load(Relaxed);
    let (step, kind) = if level == 1 { (ENTRIES * PAGE_SIZE, 0) } else { (PAGE_SIZE, TABLE_OR_PAGE) };
    (0..).zip(table_at(physical).entries()).for_each(|(n, part)| part.store((block + n * step) | kind, Relaxed));
    let _broken = BROKEN.lock();
    entry.store(0, Relaxed);
    // A TLB may hold a block in parts, so all of it is flushed.
    // SAFETY: barriers and a flush only.
    unsafe { asm!("dsb ishst", "tlbi vmalle1is", "dsb ish", "isb", options(nostack, preserves_flags)) };
    entry.store(physical | TABLE_OR_PAGE | VALID, Relaxed);
    mmu::publish();
}

/// Has every core forget a page, and waits until they have. The hardware does that, so no core is interrupted.
fn flush_page(page: usize) {
    let operand = page / PAGE_SIZE % (1 << 44);
    // SAFETY: barriers and a flush only.
    unsafe {
        asm!("dsb ishst", "tlbi vaale1is, {}", "dsb ish", "isb", in(reg) operand, options(nostack, preserves_flags))
    };
}

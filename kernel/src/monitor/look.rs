//! The commands that look at memory and at the page allocator.

use core::fmt;

use flagstone_boot::layout::{self, LINEAR, PAGE_SIZE};
use flagstone_boot::symbols::Symbol;
use flagstone_boot::{print, println, probe, smp};
use flagstone_buddy::{State, Zone, ZoneInfo};
use flagstone_slab::{CacheFlags, Config, HighWater, Leak, Mark};

use crate::cores;
use crate::memory::{guard, heaps, pages, poison};
use crate::outcome::{Failure, Outcome, fail};

/// The most that `peek` prints.
const PEEK_LIMIT: usize = 64 << 10;

/// Calls `f` on one byte of each page of a range, so that nothing is done unless all can be.
fn each_page(address: usize, len: usize, f: impl Fn(usize) -> Result<(), probe::Fault>) -> Outcome {
    let end = address.checked_add(len).ok_or("the range runs past the end of the address space")?;
    Ok((address..end).step_by(PAGE_SIZE).chain((address..end).next_back()).try_for_each(f)?)
}

pub fn peek(address: usize, len: usize) -> Outcome {
    if len > PEEK_LIMIT {
        fail!("peek shows at most {PEEK_LIMIT} bytes at a time");
    }
    each_page(address, len, |address| probe::read(address).map(drop))?;
    for row in (address..address + len).step_by(16) {
        let bytes = (row..address + len).take(16).filter_map(|address| probe::read(address).ok());
        println!("{row:#x}:{}", fmt::from_fn(|f| bytes.clone().try_for_each(|byte| write!(f, " {byte:02x}"))));
    }
    Ok(())
}

pub fn poke(address: usize, byte: u8, len: usize) -> Outcome {
    // The pool's pages are unmapped so as to catch this very write.
    each_page(address, len, |address| if guard::is_guarded(address) { Ok(()) } else { probe::check_write(address) })?;
    // SAFETY: there is none: damaging memory is what the user asked for.
    Ok((address..address + len).try_for_each(|address| unsafe { probe::write(address, byte) })?)
}

pub fn zone_name(zone: Zone) -> &'static str {
    if zone == Zone::Dma { "DMA" } else { "Normal" }
}

/// The monitor's lists of kept objects have `monitor` pages, and `alloc_pages` has given `given`.
pub fn meminfo(monitor: usize, given: usize) {
    // Of one node, or of all.
    let figures = |only: Option<usize>| {
        let counts = move |node: usize| only.is_none_or(|only| only == node);
        let sum = |figure: fn(ZoneInfo) -> usize| pages::zones().filter(|zone| counts(zone.node)).map(figure).sum();
        let cpus = smp::online().filter(|&cpu| counts(cores::node(cpu))).count();
        [sum(|zone| zone.managed), sum(|zone| zone.free), sum(|zone| zone.marks.min), cpus]
    };
    let [total, free, reserve, cpus] = figures(None);
    let slab = heaps::heap().pages();
    let nodes = pages::machine().nodes;
    let ram: usize = pages::machine().memory.iter().map(|ram| pages::frames(&ram.range).len()).sum();
    let parked: usize = pages::zones().map(|zone| pages::parked(&zone)).sum();
    print!("total_pages={total} free_pages={free} slab_pages={slab} cpus={cpus} nodes={nodes} reserve_pages={reserve}");
    println!(
        " monitor_pages={monitor} alloc_pages={given} percpu_pages={parked} boot_pages={} ram_pages={ram}",
        ram - total
    );
    for node in 0..nodes {
        let [total, free, reserve, cpus] = figures(Some(node));
        println!("node={node} total_pages={total} free_pages={free} cpus={cpus} reserve_pages={reserve}");
    }
}

pub fn validate() -> Outcome {
    let buddy = pages::validate().inspect_err(|error| println!("BUG buddy: freelist-corrupt\n  {error}"));
    // SAFETY: the monitor has paused the reaper, and nothing else runs beside a command.
    let poisoned = unsafe { poison::validate(&pages::BUDDY, pages::all_frames()) };
    let errors = heaps::heap().validate()? + usize::from(buddy.is_err()) + poisoned;
    println!("errors={errors}");
    if errors > 0 {
        return Err(Failure::fault("the heap is damaged"));
    }
    Ok(())
}

pub fn whatis(address: usize) -> Outcome {
    print!("addr={address:#x} ");
    let page = pages::descriptor(address);
    if let Some(found) = heaps::whatis(address)? {
        println!("{found}");
    } else if let Some(area) = layout::describe(address) {
        let symbol = Symbol::at(address);
        if symbol.mangled().is_some() { println!("{area} symbol={symbol}") } else { println!("{area}") }
    } else if let Some(block) = page.and_then(|page| pages::BUDDY.block(page.frame())) {
        let in_initrd = pages::machine().initrd.as_ref().is_some_and(|initrd| initrd.contains(&(address - LINEAR)));
        match block.state() {
            State::Free(order) => println!("kind=page state=free order={order}"),
            State::PerCpu => println!("kind=page state=free order={} parked=per-cpu", block.order().unwrap_or(0)),
            State::Allocated(order) => println!("kind=page state=allocated order={order}"),
            State::Run => println!("kind=page state=allocated run_page={:#x}", block.frame()),
            _ => println!("kind={} state=reserved", if in_initrd { "initrd" } else { "page" }),
        }
    } else {
        println!("kind={}", if probe::is_mapped(address) { "device" } else { "unmapped" });
    }
    if let Some(page) = page {
        println!(
            "phys={:#x} page={:#x} node={} zone={}",
            address - LINEAR,
            page.frame(),
            page.node(),
            zone_name(page.zone())
        );
    }
    Ok(())
}

pub fn leaks(since: Mark, config: &Config) -> Outcome {
    if config.profile == 0 && !heaps::heap().caches().any(|cache| cache.flags().contains(CacheFlags::STORE_USER)) {
        fail!("no cache records its users; boot with slab_debug=U or slab_profile=BYTES, or create one with debug=U");
    }
    let (mut sites, mut all_objects, mut all_bytes) = (0, 0, 0);
    let print = |Leak { site, cache, objects, bytes, samples, .. }| {
        let samples = fmt::from_fn(|f| samples.iter().try_for_each(|samples| write!(f, " samples={samples}")));
        println!("objects={objects} bytes={bytes}{samples} cache={cache} site={site}");
        (sites, all_objects, all_bytes) = (sites + 1, all_objects + objects, all_bytes + bytes);
    };
    heaps::heap().leaks(since, print)?;
    println!("sites={sites} total_objects={all_objects} total_bytes={all_bytes}");
    let HighWater { held, live, .. } = heaps::heap().high_water();
    println!("peak_held_bytes={held} peak_live_bytes={live}");
    Ok(())
}

//! The boot sequence.

use alloc::boxed::Box;
use core::fmt::Display;

use flagstone_boot::{Machine, board, console, cpu, fatal, irq, logger, mmu, power, smp, timer};
use flagstone_slab::Config;

use crate::allocator::{Allocator, Features};
use crate::input::params::Params;
use crate::memory::heaps::{self, BuiltIn, with_backend};
use crate::memory::{early, guard, pages, poison, ram, reaper, room, watch};
use crate::monitor::{Monitor, OwnCaches};
use crate::{cores, selftest};

/// `flagstone-boot` calls this on the first core, with the MMU on and interrupts masked.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn start_kernel(device_tree: usize) -> ! {
    early::init();
    let machine = setup_arch(device_tree);
    let params = parse_args(machine);
    let allocator = pick_allocator(&params);
    log::info!("start_kernel: Flagstone {} with {}", env!("CARGO_PKG_VERSION"), allocator.name());
    describe(machine);

    cores::setup_per_cpu_areas(machine, reaper::chore);
    // SAFETY: this is the boot core, and the early heap is in use until `mm_init` ends.
    unsafe { irq::init(machine, cores::tick) }.unwrap_or_else(|error| give_up(error));

    mm_init(machine, allocator, &params);
    kmem_cache_init_late();
    smp_init(machine);
    if params.reap && allocator.has(Features::REAPER) {
        reaper::start();
    }
    rest_init(machine, &params)
}

/// Reads the device tree, and starts the console.
fn setup_arch(device_tree: usize) -> &'static Machine {
    // SAFETY: this is the boot core, once, with the early heap in use.
    let machine = unsafe { board::discover(device_tree) }.unwrap_or_else(|error| give_up(error));
    Box::leak(Box::new(machine))
}

fn parse_args(machine: &'static Machine) -> Params {
    let too_long =
        |bytes| give_up(format_args!("the command line has {bytes} bytes, and may have 65536; use a script"));
    let line = machine.bootargs.as_deref().unwrap_or_else(too_long);
    let seed = machine.seed.unwrap_or_else(|| timer::now().as_nanos() as u64);
    // The level is read first, since it also holds for the warnings about the words before it.
    logger::set_level(Params::parse(line, seed, drop).loglevel);
    let mut params = Params::parse(line, seed, |warning| log::warn!("{warning}"));
    if params.run.is_none() {
        console::use_carriage_returns();
    }
    if params.heap.harden.is_some() && machine.seed.is_none() {
        log::warn!("the device tree has no rng-seed, so the secrets of slab_harden come from the clock");
    }
    core::mem::take(&mut params.debug).apply(&mut params.heap);
    params.heap.observer = &watch::Kernel;
    params.heap.logger_allocates = false;
    params
}

/// The allocator that the command line or else the image names. Says what it will not heed.
fn pick_allocator(params: &Params) -> Allocator {
    let named = params.allocator.or_else(heaps::image_allocator);
    let allocator = named.unwrap_or_else(|| give_up("the image names an allocator that it does not have"));
    let heap = allocator.name().to_ascii_uppercase();
    for parameter in params.without_effect_on(allocator) {
        if !parameter.turns_off {
            log::warn!("kernel parameter {} has no effect on {heap}, the kernel's heap", parameter.name);
        } else {
            log::info!("kernel parameter {} has no effect on {heap}, which lacks what it turns off", parameter.name);
        }
    }
    allocator
}

fn describe(machine: &Machine) {
    let mib = machine.memory.iter().map(|ram| ram.range.len()).sum::<usize>() >> 20;
    let gic = if matches!(machine.gic, flagstone_boot::Gic::V2 { .. }) { 2 } else { 3 };
    log::info!("loaded at {:#x} and entered at EL{}; the MMU is on", mmu::image().start, cpu::entry_level());
    log::info!("machine: {} cores, {mib} MiB, {} nodes, GICv{gic}", machine.cores.len(), machine.nodes);
    machine.memory.iter().for_each(|ram| log::debug!("memory {:#x?} is on node {}", ram.range, ram.node));
    machine.reserved.iter().for_each(|range| log::debug!("memory {range:#x?} is reserved"));
    machine.warnings.iter().for_each(|warning| log::warn!("{warning}"));
}

/// Starts the page allocator, and the slab layer on top of it.
#[unsafe(no_mangle)]
#[inline(never)]
fn mm_init(machine: &'static Machine, allocator: Allocator, params: &Params) {
    log::info!("mm_init");
    // SAFETY: this is the boot core, once, with the early heap in use.
    unsafe { ram::init(machine) }.unwrap_or_else(|error| too_little(error));
    let unused = early::hand_over();
    pages::set_reserve();
    if params.heap.statistics {
        pages::count_locks();
    }
    log::info!("buddy has {} pages, {unused} of them unused early memory", pages::BUDDY.total_frames());
    if params.page_poison {
        // SAFETY: no other core runs, and nothing has been allocated yet.
        unsafe { poison::start(&pages::BUDDY, pages::all_frames()) };
    }
    heaps::choose(allocator);
    let mut config = params.heap;
    guard::set_up(params.guard, &mut config);
    start_heap(config);
}

/// In gdb, `kmem_cache_init` is the back end's `bootstrap`, which has Linux's stages. The optimised kernel
/// inlines that, so there this function takes the name.
#[cfg_attr(not(debug_assertions), unsafe(export_name = "kmem_cache_init"))]
#[inline(never)]
fn start_heap(mut config: Config) {
    log::info!("kmem_cache_init");
    config.log_bootstrap = true;
    // SAFETY: no other core runs, and the tick, the observer and the logger allocate nothing.
    unsafe { with_backend!(heaps::chosen(), |Chosen| Chosen::heap().init(config)) }
        .unwrap_or_else(|error| too_little(error));
}

#[unsafe(no_mangle)]
#[inline(never)]
fn kmem_cache_init_late() {
    log::info!("kmem_cache_init_late");
    heaps::heap().init_late().unwrap_or_else(|error| too_little(error));
}

fn smp_init(machine: &Machine) {
    for (cpu, &core) in machine.cores.iter().enumerate().skip(1) {
        // SAFETY: `ram::init` gave every core its stacks, and this is the boot core.
        if let Err(error) = unsafe { smp::start(cpu, core, cores::idle) } {
            log::warn!("cpu{cpu} (MPIDR {:#x}) failed to start: {error}", core.mpidr);
        }
    }
    log::info!("{} of {} cores are online", smp::online().count(), machine.cores.len());
}

/// Runs the self-tests, and then the monitor.
#[inline(never)]
fn rest_init(machine: &Machine, params: &Params) -> ! {
    let own_caches = OwnCaches::new().unwrap_or_else(|error| too_little(error));
    // SAFETY: this function never returns and a panic does not unwind, so its locals last for good.
    let own_caches = unsafe { &*core::ptr::from_ref(&own_caches) };
    let mut monitor = Monitor::new(own_caches, params, pages::initrd(machine));
    if !room::has_room() {
        too_little("less than a megabyte is left");
    }
    if params.selftest && selftest::run("").failed > 0 {
        monitor.note_failure();
    }
    for name in heaps::heap().unmatched_debug_names() {
        let is_guarded = params.guard.caches.is_some_and(|names| names.split(',').any(|other| other == name));
        let parameter = if is_guarded { "slab_guard" } else { "slab_debug" };
        log::warn!("{parameter} names {name}, which is no cache yet; its checks wait for a cache of that name");
    }
    heaps::heap().inject(params.failures, None);
    monitor.run()
}

fn too_little(error: impl Display) -> ! {
    give_up(format_args!("too little RAM to boot ({error}); give the machine more"))
}

fn give_up(why: impl Display) -> ! {
    logger::set_level(log::LevelFilter::Error);
    log::error!("{why}");
    power::exit(fatal::STATUS)
}

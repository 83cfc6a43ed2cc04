//! Per-CPU areas, and the two contexts in which code runs on a core.
//!
//! Each core's *thread* is its idle loop, which runs queued work and a regular chore with interrupts
//! on, and may wait for other cores. Its *timer handler* may not. The first core's thread is the
//! monitor, and is the only one that queues work.

use alloc::vec::Vec;
use core::ptr;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU64};
use core::time::Duration;

use arrayvec::ArrayVec;
use flagstone_boot::cpu::{Mutex, Once};
use flagstone_boot::{MAX_CPUS, MAX_NODES, Machine, cpu, smp, timer};

type Job<'a> = &'a (dyn Fn() + Sync);

/// How often each core's thread runs the chore.
pub const CHORE_SECONDS: u64 = 2;

static CHORE: Once<fn()> = Once::new();

/// When one core's chore is next due. Its timer's handler notes that, and its thread acts on it.
struct Alarm {
    next_second: AtomicU64,
    due: AtomicBool,
}

impl Alarm {
    fn new() -> Self {
        Self { next_second: AtomicU64::new(timer::now().as_secs() + CHORE_SECONDS), due: AtomicBool::new(false) }
    }

    fn tick(&self) {
        let now = timer::now().as_secs();
        if now >= self.next_second.load(Relaxed) {
            self.next_second.store(now + CHORE_SECONDS, Relaxed);
            self.due.store(true, Relaxed);
        }
    }
}

/// What one core has to itself.
#[repr(align(128))]
pub struct Area {
    alarm: Alarm,
    /// The work that is queued. The core empties this when it has done it.
    job: AtomicPtr<Job<'static>>,
}

static AREAS: Once<Vec<Area>> = Once::new();

/// Each core's NUMA node, where the allocators' paths can find it in one load.
static NODES: [AtomicU8; MAX_CPUS] = [const { AtomicU8::new(0) }; _];

/// What every core's timer handler runs, if anything.
static TICK: AtomicPtr<Job<'static>> = AtomicPtr::new(ptr::null_mut());

pub fn setup_per_cpu_areas(machine: &Machine, chore: fn()) {
    CHORE.call_once(|| chore);
    machine.cores.iter().zip(&NODES).for_each(|(core, node)| node.store(core.node as u8, Relaxed));
    let area = |_| Area { alarm: Alarm::new(), job: AtomicPtr::default() };
    AREAS.call_once(|| machine.cores.iter().map(area).collect());
}

/// Every core's area, whether it runs or not.
#[inline]
pub fn areas() -> &'static [Area] {
    AREAS.get().map_or(&[], Vec::as_slice)
}

#[inline(always)]
pub fn node(cpu: usize) -> usize {
    usize::from(NODES[cpu % MAX_CPUS].load(Relaxed)) % MAX_NODES
}

/// The timer's handler.
pub fn tick() {
    areas()[cpu::id()].alarm.tick();
    // SAFETY: `with_tick` keeps the closure alive until no handler can still be running it.
    if let Some(handler) = unsafe { TICK.load(Acquire).as_ref() } {
        handler();
    }
}

/// The thread of every core but the first.
pub fn idle() -> ! {
    let queued = &areas()[cpu::id()].job;
    loop {
        idle_until(|| !queued.load(Acquire).is_null());
        // SAFETY: `run` keeps the closure alive until the queue is empty again.
        unsafe { (*queued.load(Acquire))() };
        queued.store(ptr::null_mut(), Release);
        smp::wake(0);
    }
}

/// Sleeps until `done` is true, getting up for the chore when that is due.
pub fn idle_until(mut done: impl FnMut() -> bool) {
    let due = &areas()[cpu::id()].alarm.due;
    let mut finished = false;
    while !finished {
        if due.swap(false, Relaxed) {
            CHORE.get().inspect(|chore| chore());
        }
        cpu::wait_until(|| {
            finished = done();
            finished || due.load(Relaxed)
        });
    }
}

/// Runs `job` in the threads of some running cores at once, and waits for them all.
pub fn run(cpus: impl Iterator<Item = usize>, job: impl Fn() + Sync) {
    run_on_each(&cpus.collect::<ArrayVec<_, MAX_CPUS>>(), &job);
}

fn run_on_each(cpus: &[usize], mut job: Job) {
    assert_eq!(cpu::id(), 0, "only the first core queues work");
    let others = cpus.iter().copied().filter(|&cpu| cpu != 0);
    let (queued, here) = ((&raw mut job).cast(), job);
    for cpu in others.clone() {
        assert!(smp::is_online(cpu), "cpu{cpu} is not online");
        areas()[cpu].job.store(queued, Release);
        smp::wake(cpu);
    }
    if cpus.contains(&0) {
        here();
    }
    cpu::wait_until(|| others.clone().all(|cpu| areas()[cpu].job.load(Acquire).is_null()));
}

/// Runs `job` in every core's thread at once.
pub fn everywhere(job: impl Fn() + Sync) {
    run(smp::online(), job);
}

/// Runs `f` in one running core's thread.
pub fn on<T: Send>(cpu: usize, f: impl FnOnce() -> T + Send) -> T {
    let (f, result) = (Mutex::new(Some(f)), Mutex::new(None));
    run_on_each(&[cpu], &|| *result.lock() = f.lock().take().map(|f| f()));
    result.into_inner().expect("the core has run the job")
}

/// Runs `f` while every core's timer runs `handler` each `period`.
pub fn with_tick<T>(period: Duration, handler: impl Fn() + Sync, f: impl FnOnce() -> T) -> T {
    let mut handler: Job = &handler;
    TICK.store((&raw mut handler).cast(), Release);
    timer::set_period(period);
    let result = f();
    timer::set_period(timer::PERIOD);
    TICK.store(ptr::null_mut(), Release);
    // A core that answers a call is not in its timer's handler.
    smp::online().for_each(|cpu| smp::call(cpu, &mut || ()));
    result
}

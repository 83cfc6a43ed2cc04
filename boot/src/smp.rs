//! The other cores: starting them, waking them, calling on them and stopping them.

use core::ops::Range;
use core::ptr;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU8, AtomicU64};
use core::time::Duration;

use crate::cpu::{self, Mutex, Once};
use crate::irq::{self, IPI_CALL, IPI_STOP};
use crate::mmu::{self, Access};
use crate::probe::Fault;
use crate::{Core, MAX_CPUS, layout, psci, spin_table, timer};

const OFF: u8 = 0;
const STARTING: u8 = 1;
const ONLINE: u8 = 2;

/// How long a core has to come up.
const PATIENCE: Duration = Duration::from_secs(5);

#[repr(align(128))]
struct Slot {
    state: AtomicU8,
    /// Held by the one core that is calling on this one, or standing in for it. Only threads take
    /// it, and they go on taking interrupts, so two cores can call on each other.
    caller: Mutex<()>,
    /// The call to run. The core empties it when it has.
    mailbox: AtomicPtr<Call<'static>>,
}

struct Call<'a> {
    f: &'a mut (dyn FnMut() + Send),
    from: usize,
}

static SLOTS: [Slot; MAX_CPUS] =
    [const { Slot { state: AtomicU8::new(OFF), caller: Mutex::new(()), mailbox: AtomicPtr::new(ptr::null_mut()) } }; _];

/// What the other cores run.
static MAIN: Once<fn() -> !> = Once::new();

/// The core that may leave `secondary_entry`: its MPIDR, and above that its number. 0 is nobody.
pub(crate) static SUMMONS: AtomicU64 = AtomicU64::new(0);
pub(crate) const SUMMONS_CPU_SHIFT: u32 = 40;

/// Why a core did not start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The firmware said no.
    #[error("PSCI refused: {0}")]
    Refused(smccc::psci::Error),
    /// There is no memory where the core is said to poll.
    #[error("its cpu-release-addr gives a fault: {0}")]
    NoSpinTable(Fault),
    /// The core was sent for, but never reported.
    #[error("it did not answer")]
    Silent,
}

/// How much memory [`map_stacks`] needs for a core.
pub fn stack_bytes() -> usize {
    layout::stacks(1).iter().map(Range::len).sum()
}

/// Gives a core other than the first its stacks.
///
/// # Safety
/// The [`stack_bytes`] from `physical` on are the core's for good, and the early heap is the
/// global allocator.
pub unsafe fn map_stacks(cpu: usize, mut physical: usize) {
    for stack in layout::stacks(cpu) {
        // SAFETY: the caller's promise.
        unsafe { mmu::map(stack.start, physical..physical + stack.len(), Access::Data) };
        physical += stack.len();
    }
}

/// Starts a core, which then runs `main` with interrupts on. All cores run the same `main`.
///
/// # Safety
/// The core is number `cpu` of the machine that was discovered, has its stacks, and has not been
/// started. The caller is the boot core, and takes interrupts.
pub unsafe fn start(cpu: usize, core: Core, main: fn() -> !) -> Result<(), StartError> {
    unsafe extern "C" {
        fn secondary_entry();
    }
    MAIN.call_once(|| main);
    let state = &SLOTS[cpu].state;
    state.store(STARTING, Release);
    SUMMONS.store((cpu as u64) << SUMMONS_CPU_SHIFT | core.mpidr, Release);
    // It may be waiting for the summons already, if it shares its word of the spin table.
    aarch64_cpu::asm::barrier::dsb(aarch64_cpu::asm::barrier::SY);
    aarch64_cpu::asm::sev();
    let entry = mmu::image_physical(secondary_entry as *const () as usize);
    let asked = match core.release_address {
        // SAFETY: the word was mapped when the machine was discovered.
        Some(word) => unsafe { spin_table::release(cpu, word, entry) }.map_err(StartError::NoSpinTable),
        None => psci::cpu_on(core.mpidr, entry).map_err(StartError::Refused),
    };
    let deadline = timer::now() + PATIENCE;
    cpu::wait_until(|| asked.is_err() || is_online(cpu) || timer::now() > deadline);
    match state.compare_exchange(STARTING, OFF, AcqRel, Acquire) {
        Ok(_) => asked.and(Err(StartError::Silent)),
        Err(_) => Ok(()),
    }
}

pub(crate) extern "C" fn secondary_main() -> ! {
    let slot = &SLOTS[cpu::id()];
    // Nobody may be standing in for this core at the moment that it begins to act for itself.
    let joined = irq::init_core().is_ok() && {
        let _nobody = slot.caller.lock();
        slot.state.compare_exchange(STARTING, ONLINE, AcqRel, Relaxed).is_ok()
    };
    let Some(main) = MAIN.get().filter(|_| joined) else { irq::halt() };
    wake(0);
    // SAFETY: this is the start of the core's thread.
    unsafe { cpu::enable_interrupts() };
    main()
}

/// Whether a core is running.
pub fn is_online(cpu: usize) -> bool {
    cpu == 0 || SLOTS.get(cpu).is_some_and(|slot| slot.state.load(Acquire) == ONLINE)
}

/// The numbers of the cores that are running.
pub fn online() -> impl Iterator<Item = usize> + Clone {
    (0..MAX_CPUS).filter(|&cpu| is_online(cpu))
}

/// Ends a core's [`wait_until`](cpu::wait_until), so that it looks at its condition again.
pub fn wake(cpu: usize) {
    irq::send(cpu, IPI_CALL);
}

/// Runs `f` on a core with interrupts masked, and waits for it. If that core is not running, this
/// one stands in for it.
///
/// # Panics
/// If the caller has interrupts masked, since two such callers would wait for each other.
pub fn call(cpu: usize, f: &mut (dyn FnMut() + Send)) {
    assert!(cpu::interrupts_enabled(), "a cross-call with interrupts masked");
    if cpu == cpu::id() {
        return cpu::masked(f);
    }
    let slot = &SLOTS[cpu];
    let _turn = slot.caller.lock();
    if !is_online(cpu) {
        return cpu::masked(f);
    }
    let mut call = Call { f, from: cpu::id() };
    slot.mailbox.store((&raw mut call).cast(), Release);
    wake(cpu);
    cpu::wait_until(|| slot.mailbox.load(Acquire).is_null());
}

/// Runs the call in this core's mailbox, if there is one.
pub(crate) fn answer() {
    let mailbox = &SLOTS[cpu::id()].mailbox;
    // SAFETY: the caller keeps the call alive, and leaves it alone, until the mailbox is empty.
    if let Some(Call { f, from }) = unsafe { mailbox.load(Acquire).as_mut() } {
        let from = *from;
        f();
        mailbox.store(ptr::null_mut(), Release);
        wake(from);
    }
}

/// Each stops as soon as it takes interrupts.
pub(crate) fn stop_others() {
    online().filter(|&other| other != cpu::id()).for_each(|other| irq::send(other, IPI_STOP));
}

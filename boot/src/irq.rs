//! Interrupts: which there are, and who handles them.

use core::time::Duration;

use crate::cpu::Once;
use crate::gic::Controller;
pub use crate::gic::IrqError;
use crate::{Interrupt, Machine, console, cpu, timer};

/// Asks a core to look at its mailbox, or only wakes it.
pub(crate) const IPI_CALL: u32 = 0;
/// Stops a core for good.
pub(crate) const IPI_STOP: u32 = 1;

/// How long a tick that is due may take to arrive.
const PATIENCE: Duration = Duration::from_secs(1);

struct Interrupts {
    gic: Controller,
    timer: u32,
    uart: Option<Interrupt>,
    on_tick: fn(),
}

static INTERRUPTS: Once<Interrupts> = Once::new();

/// Starts the interrupt controller and this core's tick, and unmasks interrupts. `on_tick` is
/// called in the timer's handler, on every core.
///
/// # Safety
/// This is done once, on the boot core, while the early heap is the global allocator. The machine
/// is this one, and the caller is in no masked section.
pub unsafe fn init(machine: &Machine, on_tick: fn()) -> Result<(), IrqError> {
    // SAFETY: the caller's promise.
    unsafe {
        let gic = Controller::new(machine)?;
        let interrupts =
            INTERRUPTS.call_once(|| Interrupts { gic, timer: machine.timer.irq, uart: console::irq(), on_tick });
        init_core()?;
        interrupts.uart.inspect(|&uart| interrupts.gic.route_here(uart));
        timer::arm_in(0);
        cpu::enable_interrupts();
    }
    // Every wait from here on counts on the tick, so a tree that is wrong about it must end the boot now.
    if timer::poll(PATIENCE, || !timer::is_due()) { Ok(()) } else { Err(IrqError::NoTick(machine.timer.irq)) }
}

pub(crate) fn init_core() -> Result<(), IrqError> {
    let interrupts = INTERRUPTS.get().ok_or(IrqError::NotServed)?;
    timer::arm();
    interrupts.gic.init_core(1 << IPI_CALL | 1 << IPI_STOP | 1 << interrupts.timer)
}

pub(crate) fn send(cpu: usize, ipi: u32) {
    INTERRUPTS.get().inspect(|interrupts| interrupts.gic.send(cpu, ipi));
}

/// Stops this core for good, and makes sure that nothing wakes it.
pub(crate) fn halt() -> ! {
    cpu::masked(|| {
        timer::stop();
        INTERRUPTS.get().inspect(|interrupts| interrupts.gic.silence());
        loop {
            cpu::sleep();
        }
    })
}

/// Handles the pending interrupt. `answer_call` is for [`IPI_CALL`].
pub(crate) fn handle(answer_call: fn()) {
    let Some(interrupts) = INTERRUPTS.get() else { return };
    interrupts.gic.handle(|id| match id {
        IPI_CALL => answer_call(),
        IPI_STOP => halt(),
        _ if id == interrupts.timer => {
            (interrupts.on_tick)();
            // Afterwards, so that a slow handler still leaves the thread a whole period.
            timer::arm();
        }
        _ if interrupts.uart.is_some_and(|uart| uart.number == id) => console::interrupt(),
        _ => log::warn!("unexpected interrupt {id}"),
    });
}

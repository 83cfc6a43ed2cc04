//! The end of a kernel that has panicked or faulted.

use core::arch::asm;
use core::fmt;
use core::panic::PanicInfo;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::fault::Frame;
use crate::symbols::{self, Symbol};
use crate::{console, cpu, irq, layout, power, println, smp};

/// The exit status after a panic or a fault.
pub const STATUS: u8 = 3;

const NOBODY: usize = usize::MAX;

/// The core that is making its report.
static DYING: AtomicUsize = AtomicUsize::new(NOBODY);

/// Stops the other cores, and takes the console from whoever has it.
fn take_over() {
    // SAFETY: masking is harmless, and they are never unmasked again.
    unsafe { asm!("msr daifset, #2", options(nostack, preserves_flags)) };
    match DYING.compare_exchange(NOBODY, cpu::id(), Relaxed, Relaxed) {
        Ok(_) => {}
        // The report itself has failed.
        Err(core) if core == cpu::id() => power::exit(STATUS),
        Err(_) => irq::halt(),
    }
    smp::stop_others();
    console::seize();
}

/// Reports a panic, and exits.
pub fn panic(info: &PanicInfo) -> ! {
    take_over();
    println!("panic on cpu{}: {}", cpu::id(), info.message());
    if let Some(location) = info.location() {
        println!("  at {location}");
    }
    let (sp, fp, lr): (usize, usize, usize);
    // SAFETY: this only reads registers.
    unsafe {
        asm!("mov {}, sp", "mov {}, x29", "mov {}, x30", out(reg) sp, out(reg) fp, out(reg) lr, options(nomem, nostack))
    };
    println!("   sp {sp:016x}  x29 {fp:016x}  x30 {lr:016x}");
    kernel_panic(&mut symbols::callers())
}

pub(crate) fn fault(cause: fmt::Arguments, address: Option<usize>, frame: &Frame) -> ! {
    // A further fault may carry on below the thread's stack pointer, which may be what overflowed.
    // SAFETY: handlers run on SP_EL1, and the thread never runs again.
    unsafe {
        asm!("msr sp_el0, {}", in(reg) layout::stacks(cpu::id())[0].end, options(nomem, nostack, preserves_flags))
    };
    take_over();
    println!("fault on cpu{}: {cause}", cpu::id());
    if let Some(area) = address.and_then(layout::describe) {
        println!("  the address is in {area}");
    }
    println!("   pc {:016x}   sp {:016x} spsr {:016x}", frame.pc, frame.sp, frame.spsr);
    for (row, registers) in (0..).step_by(3).zip(frame.x.chunks(3)) {
        let show = |f: &mut fmt::Formatter| {
            (row..)
                .zip(registers)
                .try_for_each(|(n, value)| write!(f, "  {}x{n} {value:016x}", if n < 10 { " " } else { "" }))
        };
        println!("{}", fmt::from_fn(show));
    }
    kernel_panic(&mut symbols::backtrace(frame))
}

/// Every panic and fault ends here, so this is the place for a breakpoint.
#[unsafe(no_mangle)]
#[inline(never)]
fn kernel_panic(backtrace: &mut dyn Iterator<Item = usize>) -> ! {
    println!("backtrace:");
    for address in backtrace.take(32) {
        println!("  {address:#x} {}", Symbol::at(address));
    }
    power::exit(STATUS)
}

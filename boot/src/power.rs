//! The end of a run.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::{console, cpu, irq, println, psci, semihosting, smp};

/// Prints `exit N`, and switches the machine off. With semihosting, QEMU exits with that status.
/// With neither that nor PSCI, the cores only stop.
pub fn exit(status: u8) -> ! {
    static SAID: AtomicBool = AtomicBool::new(false);
    static TRIED_PSCI: AtomicBool = AtomicBool::new(false);
    // Each of the steps can fault, which leads back here to take the next.
    cpu::masked(|| {
        if !SAID.swap(true, Relaxed) {
            smp::stop_others();
            console::seize();
            println!("exit {status}");
            console::close();
            semihosting::exit(status);
        }
        if !TRIED_PSCI.swap(true, Relaxed) {
            psci::system_off();
        }
        irq::halt()
    })
}

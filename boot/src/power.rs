//! PSCI: starting cores, and switching the machine off.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use smccc::{Hvc, Smc, psci};

use crate::cpu::Once;
use crate::entry::ENTRY_LEVEL;
use crate::{Conduit, console, cpu, println, probe, smp};

static CONDUIT: Once<Option<Conduit>> = Once::new();

/// Says how PSCI is called, if it can be.
pub fn init(conduit: Option<Conduit>) {
    CONDUIT.call_once(|| conduit);
}

/// The exception level at which the kernel was entered: 1 or 2.
pub fn entry_level() -> usize {
    ENTRY_LEVEL.load(Relaxed)
}

/// Without a device tree to say, the level above ours is the best guess.
fn conduit() -> Option<Conduit> {
    CONDUIT.get().copied().unwrap_or(Some(if entry_level() == 2 { Conduit::Smc } else { Conduit::Hvc }))
}

pub(crate) fn cpu_on(mpidr: u64, entry: usize, argument: usize) -> Result<(), psci::Error> {
    match conduit().ok_or(psci::Error::NotSupported)? {
        Conduit::Hvc => psci::cpu_on::<Hvc>(mpidr, entry as u64, argument as u64),
        Conduit::Smc => psci::cpu_on::<Smc>(mpidr, entry as u64, argument as u64),
    }
}

/// Prints `exit N`, and switches the machine off. With semihosting, QEMU exits with that status.
pub fn exit(status: u8) -> ! {
    static SAID: AtomicBool = AtomicBool::new(false);
    static TRIED_PSCI: AtomicBool = AtomicBool::new(false);
    // Each of the steps can fault, which leads back here to take the next.
    cpu::masked(|| {
        if !SAID.swap(true, Relaxed) {
            smp::stop_others();
            console::seize();
            println!("exit {status}");
            console::flush();
            probe::semihost_exit(status);
        }
        _ = match conduit().filter(|_| !TRIED_PSCI.swap(true, Relaxed)) {
            Some(Conduit::Hvc) => psci::system_off::<Hvc>(),
            Some(Conduit::Smc) => psci::system_off::<Smc>(),
            None => Ok(()),
        };
        cpu::halt()
    })
}

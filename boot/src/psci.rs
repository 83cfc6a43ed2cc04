//! PSCI: the firmware's calls that start a core and switch the machine off.

use smccc::{Hvc, Smc, psci};

use crate::Conduit;
use crate::cpu::{self, Once};

static CONDUIT: Once<Option<Conduit>> = Once::new();

/// Says how PSCI is called, if it can be.
pub fn init(conduit: Option<Conduit>) {
    CONDUIT.call_once(|| conduit);
}

/// Without a device tree to say, the level above ours is the best guess.
fn conduit() -> Option<Conduit> {
    CONDUIT.get().copied().unwrap_or(Some(if cpu::entry_level() == 2 { Conduit::Smc } else { Conduit::Hvc }))
}

pub(crate) fn cpu_on(mpidr: u64, entry: usize, argument: usize) -> Result<(), psci::Error> {
    match conduit().ok_or(psci::Error::NotSupported)? {
        Conduit::Hvc => psci::cpu_on::<Hvc>(mpidr, entry as u64, argument as u64),
        Conduit::Smc => psci::cpu_on::<Smc>(mpidr, entry as u64, argument as u64),
    }
}

/// Returns only if the firmware cannot do it.
pub(crate) fn system_off() {
    _ = match conduit() {
        Some(Conduit::Hvc) => psci::system_off::<Hvc>(),
        Some(Conduit::Smc) => psci::system_off::<Smc>(),
        None => Ok(()),
    };
}

//! PSCI: the firmware's calls that start a core and switch the machine off.

use smccc::{Hvc, Smc, psci};

use crate::Conduit;
use crate::cpu::{self, Once};

static CONDUIT: Once<Option<Conduit>> = Once::new();

/// Says how PSCI is called, if it can be.
pub(crate) fn init(conduit: Option<Conduit>) {
    // A kernel that was entered at EL2 has left nobody there to answer.
    CONDUIT.call_once(|| conduit.filter(|&conduit| conduit == Conduit::Smc || cpu::entry_level() == 1));
}

/// Without a device tree to say, the level above ours is the best guess.
fn conduit() -> Option<Conduit> {
    CONDUIT.get().copied().unwrap_or(Some(if cpu::entry_level() == 2 { Conduit::Smc } else { Conduit::Hvc }))
}

pub(crate) fn cpu_on(mpidr: u64, entry: usize) -> Result<(), psci::Error> {
    match conduit().ok_or(psci::Error::NotSupported)? {
        Conduit::Hvc => psci::cpu_on::<Hvc>(mpidr, entry as u64, 0),
        Conduit::Smc => psci::cpu_on::<Smc>(mpidr, entry as u64, 0),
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

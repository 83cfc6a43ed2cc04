//! Finding out what machine this is, or else a way to say why that failed.

use aarch64_cpu::registers::{MPIDR_EL1, Readable};

use crate::{Machine, Salvage, TreeError, Uart, UartKind, console, logger, mmu, psci, spin_table, timer};

/// Where QEMU's `virt` and the Raspberry Pi 4 have a PL011. These are all that the kernel knows of
/// any board, and serve only to say that a tree is missing or of no use.
const USUAL_UARTS: [usize; 2] = [0x0900_0000, 0xfe20_1000];

/// Why the kernel cannot run on a machine.
#[derive(Debug, thiserror::Error)]
pub enum BoardError {
    /// The device tree is of no use.
    #[error(transparent)]
    Tree(#[from] TreeError),
    /// The physical address that should have been the console's.
    #[error("no UART answers at {0:#x}")]
    NoUart(usize),
    /// Time cannot be told.
    #[error("the firmware has not set CNTFRQ_EL0, and the device tree's timer has no clock-frequency")]
    NoFrequency,
}

/// Reads the device tree at a physical address, and starts the log, the clock and the console. The result
/// borrows nothing from the tree. On an error, the console is the best that could be found.
///
/// # Safety
/// This is done once, on the boot core, while the early heap is the global allocator.
pub unsafe fn discover(device_tree: usize) -> Result<Machine, BoardError> {
    logger::init();
    // SAFETY: the caller's promise.
    let blob = unsafe { mmu::map_tree(device_tree) };
    let mut machine = match blob.and_then(|blob| Machine::parse(blob, MPIDR_EL1.get())) {
        Ok(machine) => machine,
        Err(error) => {
            let salvage = blob.map(Salvage::parse).unwrap_or_default();
            timer::init(None);
            salvage.psci.inspect(|&conduit| psci::init(conduit));
            // SAFETY: the caller's promise, and the boot ends here, so no RAM will come into use.
            unsafe { console::init(salvage.uarts.into_iter().chain(usual_uarts())) };
            return Err(error.into());
        }
    };

    let has_frequency = timer::init(machine.timer.frequency);
    psci::init(machine.psci);
    // SAFETY: the caller's promise. The tree's UARTs are not in RAM, and any other ends the boot.
    let uart = unsafe { console::init(machine.uarts.iter().copied().chain(usual_uarts())) };
    let Some(uart) = uart.filter(|uart| machine.uarts.contains(uart)) else {
        return Err(BoardError::NoUart(machine.uarts[0].address));
    };
    if uart != machine.uarts[0] {
        machine.warnings.push("the UART that the command line names does not answer");
    }
    if uart.irq.is_none() {
        machine.warnings.push("the console's interrupt is not known, so input is read at each tick");
    }

    for (cpu, core) in machine.cores.iter().enumerate() {
        match core.release_address {
            Some(word) if mmu::image().contains(&word) => {
                return Err(TreeError::Damaged("a spin table lies in the kernel's image").into());
            }
            // SAFETY: the caller's promise, and the tree vouches for the address.
            Some(word) => unsafe { spin_table::map(cpu, word) },
            None => {}
        }
    }
    if has_frequency { Ok(machine) } else { Err(BoardError::NoFrequency) }
}

fn usual_uarts() -> [Uart; 2] {
    USUAL_UARTS.map(|address| Uart { address, irq: None, kind: UartKind::Unlisted })
}

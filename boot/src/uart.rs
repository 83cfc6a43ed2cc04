//! Starting a UART of either kind, if one answers at its address.

use alloc::boxed::Box;
use core::ptr::{self, NonNull};
use core::time::Duration;

use uart_16550::Uart16550;

use crate::layout::LINEAR;
use crate::mmu::{self, Access};
use crate::ns16550::Ns16550;
use crate::pl011::Pl011;
use crate::serial::Serial;
use crate::{Uart, UartKind, probe, timer};

/// Enough for the firmware's last 32 bytes to leave at 2400 baud.
const DRAINING: Duration = Duration::from_millis(200);

/// Starts a UART, with its interrupt off. Nothing is written to it until it reads as an idle one.
///
/// # Safety
/// Its addresses are not those of RAM in use, and the early heap is the global allocator.
pub(crate) unsafe fn start(uart: Uart) -> Option<&'static dyn Serial> {
    // SAFETY: the caller's promise.
    let serial = unsafe {
        match uart.kind {
            UartKind::Ns16550 { stride } => start_16550(uart, stride),
            UartKind::Pl011 | UartKind::Sbsa | UartKind::Unlisted => start_pl011(uart),
        }
    };
    serial.inspect(|serial| serial.stop_interrupts())
}

/// Waits until the last byte has left the wire, and says whether it did in time.
pub(crate) fn flush(serial: &dyn Serial) -> bool {
    timer::poll(DRAINING, || !serial.is_sending())
}

/// # Safety
/// As for [`start`].
unsafe fn start_pl011(uart: Uart) -> Option<&'static dyn Serial> {
    // SAFETY: the caller's promise. If nothing is there, the probe finds that out.
    let pl011 = unsafe { mmu::map_device::<Pl011>(uart.address) };
    probe::read_word(pl011.flags_address()).ok()?;
    if !timer::poll(DRAINING, || pl011.is_idle()) || uart.kind == UartKind::Unlisted && pl011.has_unknown_flags() {
        return None;
    }
    if uart.kind == UartKind::Pl011 && !pl011.is_on() {
        flush(pl011);
        pl011.turn_on();
    }
    Some(pl011)
}

/// # Safety
/// As for [`start`].
unsafe fn start_16550(uart: Uart, stride: u8) -> Option<&'static dyn Serial> {
    let address = LINEAR + uart.address;
    // SAFETY: the caller's promise. If nothing is there, the probe finds that out.
    let ns16550 = unsafe {
        mmu::map(address, uart.registers(), Access::Device);
        // Reading the first register would take a byte of input, so this reads the second.
        probe::read(address + usize::from(stride)).ok()?;
        Ns16550::new(Uart16550::new_mmio(NonNull::new(ptr::with_exposed_provenance_mut(address))?, stride).ok()?)
    };
    if flush(&ns16550) && ns16550.answers() { Some(Box::leak(Box::new(ns16550))) } else { None }
}

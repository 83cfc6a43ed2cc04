//! The PL011 serial port. Its speed and line settings stay as the firmware left them.

use core::time::Duration;

use tock_registers::interfaces::{ReadWriteable, Readable, Writeable};
use tock_registers::{register_bitfields, register_structs};

use crate::mmio::{ReadOnly, ReadWrite};
use crate::{Uart, UartKind, cpu, mmu, probe, timer};

/// Enough for the firmware's last 32 bytes to leave at 2400 baud.
const DRAINING: Duration = Duration::from_millis(200);

register_bitfields![u32,
    Flags [
        BUSY OFFSET(3) NUMBITS(1) [],
        RX_EMPTY OFFSET(4) NUMBITS(1) [],
        TX_FULL OFFSET(5) NUMBITS(1) [],
        TX_EMPTY OFFSET(7) NUMBITS(1) [],
        RESERVED OFFSET(9) NUMBITS(23) [],
    ],
    Control [ENABLE 0, TX_ENABLE 8, RX_ENABLE 9],
    Interrupts [RX 4, RX_TIMEOUT 6],
];

register_structs! {
    pub(crate) Pl011 {
        (0x00 => data: ReadWrite<u32>),
        (0x04 => _reserved0),
        (0x18 => flags: ReadOnly<u32, Flags::Register>),
        (0x1c => _reserved1),
        (0x30 => control: ReadWrite<u32, Control::Register>),
        (0x34 => _reserved2),
        (0x38 => interrupt_mask: ReadWrite<u32, Interrupts::Register>),
        (0x3c => @END),
    }
}

impl Pl011 {
    /// Starts a UART, if its flags are those of an idle PL011. Nothing is written until they are.
    /// The identification registers are no help, since some boards leave them out.
    ///
    /// # Safety
    /// The address is not that of RAM in use, and the early heap is the global allocator.
    pub(crate) unsafe fn start(uart: Uart) -> Option<&'static Self> {
        // SAFETY: the caller's promise. If nothing is there, the probe finds that out.
        let this = unsafe { mmu::map_device::<Self>(uart.address) };
        probe::read_word((&raw const this.flags).expose_provenance()).ok()?;
        if !timer::poll(DRAINING, || this.flags.matches_all(Flags::TX_EMPTY::SET + Flags::TX_FULL::CLEAR))
            || uart.kind == UartKind::Unlisted && this.flags.read(Flags::RESERVED) != 0
        {
            return None;
        }
        this.stop_interrupts();
        // The control register may not be changed while the UART is on, or has a byte on the wire.
        let on = Control::ENABLE::SET + Control::TX_ENABLE::SET + Control::RX_ENABLE::SET;
        if uart.kind == UartKind::Pl011 && !this.control.matches_all(on) {
            this.flush();
            this.control.modify(Control::ENABLE::CLEAR);
            this.control.modify(on);
        }
        Some(this)
    }

    pub(crate) fn put(&self, byte: u8) {
        while self.flags.is_set(Flags::TX_FULL) {
            cpu::relax();
        }
        self.data.set(byte.into());
    }

    /// The next byte that has come. If there is none, its coming will raise the interrupt.
    pub(crate) fn get(&self) -> Option<u8> {
        if self.flags.is_set(Flags::RX_EMPTY) {
            self.interrupt_mask.write(Interrupts::RX::SET + Interrupts::RX_TIMEOUT::SET);
            return None;
        }
        Some(self.data.get() as u8)
    }

    pub(crate) fn stop_interrupts(&self) {
        self.interrupt_mask.set(0);
    }

    /// Waits until the last byte has left the wire.
    pub(crate) fn flush(&self) {
        timer::poll(DRAINING, || !self.flags.is_set(Flags::BUSY));
    }
}

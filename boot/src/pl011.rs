//! The PL011 serial port.

use tock_registers::interfaces::{ReadWriteable, Readable, Writeable};
use tock_registers::{register_bitfields, register_structs};

use crate::mmio::{ReadOnly, ReadWrite};
use crate::serial::Serial;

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

/// A PL011 is known by its flags. The identification registers are no help, since some boards leave them out.
impl Pl011 {
    pub(crate) fn flags_address(&self) -> usize {
        (&raw const self.flags).expose_provenance()
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.flags.matches_all(Flags::TX_EMPTY::SET + Flags::TX_FULL::CLEAR)
    }

    pub(crate) fn has_unknown_flags(&self) -> bool {
        self.flags.read(Flags::RESERVED) != 0
    }

    pub(crate) fn is_on(&self) -> bool {
        self.control.matches_all(Control::ENABLE::SET + Control::TX_ENABLE::SET + Control::RX_ENABLE::SET)
    }

    /// The control register may not be changed while the UART is on, or has a byte on the wire.
    pub(crate) fn turn_on(&self) {
        self.control.modify(Control::ENABLE::CLEAR);
        self.control.modify(Control::ENABLE::SET + Control::TX_ENABLE::SET + Control::RX_ENABLE::SET);
    }
}

impl Serial for Pl011 {
    fn try_put(&self, byte: u8) -> bool {
        let has_room = !self.flags.is_set(Flags::TX_FULL);
        if has_room {
            self.data.set(byte.into());
        }
        has_room
    }

    fn get(&self) -> Option<u8> {
        if self.flags.is_set(Flags::RX_EMPTY) {
            self.interrupt_mask.write(Interrupts::RX::SET + Interrupts::RX_TIMEOUT::SET);
            return None;
        }
        Some(self.data.get() as u8)
    }

    fn stop_interrupts(&self) {
        self.interrupt_mask.set(0);
    }

    fn is_sending(&self) -> bool {
        self.flags.is_set(Flags::BUSY)
    }
}

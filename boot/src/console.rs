//! The PL011 serial port, and the `log` crate's way to it.

use core::fmt::{self, Write};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use arrayvec::ArrayVec;
use log::{Level, LevelFilter, Log};
use tock_registers::interfaces::{ReadWriteable, Readable, Writeable};
use tock_registers::registers::{ReadOnly, ReadWrite};
use tock_registers::{register_bitfields, register_structs};

use crate::cpu::{self, Mutex, Once};
use crate::{mmu, timer};

/// Where `virt` has its UART: the only hope of saying that there is no device tree.
pub const FALLBACK_UART: usize = 0x0900_0000;

register_bitfields![u32,
    Flags [BUSY 3, RX_EMPTY 4, TX_FULL 5],
    Control [ENABLE 0, TX_ENABLE 8, RX_ENABLE 9],
    Interrupts [RX 4, RX_TIMEOUT 6],
];

register_structs! {
    Pl011 {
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

// SAFETY: each access is one volatile load or store of a device's register.
unsafe impl Sync for Pl011 {}

static UART: Once<&Pl011> = Once::new();
/// Keeps different cores' lines apart.
static LINE: Mutex<()> = Mutex::new(());
/// The only core that may still print, once the end has come.
static SEIZED_BY: AtomicUsize = AtomicUsize::new(usize::MAX);
static CARRIAGE_RETURNS: AtomicBool = AtomicBool::new(false);
static MID_LINE: AtomicBool = AtomicBool::new(false);

/// Starts the console, at the speed that the firmware set, and sends `log` to it.
///
/// # Safety
/// There is a PL011 at that physical address, and the early heap is the global allocator.
pub unsafe fn init(physical: usize) {
    // SAFETY: the caller's promise.
    let uart = UART.call_once(|| unsafe { mmu::map_device::<Pl011>(physical) });
    uart.interrupt_mask.set(0);
    uart.control.modify(Control::ENABLE::SET + Control::TX_ENABLE::SET + Control::RX_ENABLE::SET);
    _ = log::set_logger(&Logger);
    log::set_max_level(LevelFilter::Info);
}

/// Ends lines with CR LF from now on, as a terminal needs. Programs that read them want LF.
pub fn use_carriage_returns() {
    CARRIAGE_RETURNS.store(true, Relaxed);
}

/// The next byte that has been typed. If there is none, its coming will wake the first core.
pub fn read() -> Option<u8> {
    let uart = UART.get()?;
    if uart.flags.is_set(Flags::RX_EMPTY) {
        uart.interrupt_mask.write(Interrupts::RX::SET + Interrupts::RX_TIMEOUT::SET);
        return None;
    }
    Some(uart.data.get() as u8)
}

/// The interrupt has done its job by waking the core. The byte waits for [`read`].
pub(crate) fn interrupt() {
    UART.get().inspect(|uart| uart.interrupt_mask.set(0));
}

/// Lets this core print without the lock, whose holder may never run again, and nobody else.
pub(crate) fn seize() {
    if SEIZED_BY.swap(cpu::id(), Relaxed) != cpu::id() && MID_LINE.load(Relaxed) {
        send(b"\n");
    }
}

/// Waits until the last byte has left the wire.
pub(crate) fn flush() {
    while UART.get().is_some_and(|uart| uart.flags.is_set(Flags::BUSY)) {
        cpu::relax();
    }
}

fn send(bytes: &[u8]) {
    let Some(uart) = UART.get() else { return };
    let put = |byte: u8| {
        while uart.flags.is_set(Flags::TX_FULL) {
            cpu::relax();
        }
        uart.data.set(byte.into());
        MID_LINE.store(byte != b'\n', Relaxed);
    };
    cpu::masked(|| {
        let _line = (SEIZED_BY.load(Relaxed) != cpu::id()).then(|| LINE.lock());
        for &byte in bytes.iter().take_while(|_| [usize::MAX, cpu::id()].contains(&SEIZED_BY.load(Relaxed))) {
            if byte == b'\n' && CARRIAGE_RETURNS.load(Relaxed) {
                put(b'\r');
            }
            put(byte);
        }
    });
}

/// Gathers a line, so that what is being formatted runs with no lock held.
struct Line(ArrayVec<u8, 256>);

impl Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            self.0.push(byte);
            if byte == b'\n' || self.0.is_full() {
                send(&self.0);
                self.0.clear();
            }
        }
        Ok(())
    }
}

/// Prints text. It allocates nothing, and works in any context.
pub fn print(text: fmt::Arguments) {
    let mut line = Line(ArrayVec::new());
    _ = line.write_fmt(text);
    send(&line.0);
}

/// Prints to the console.
#[macro_export]
macro_rules! print {
    ($($argument:tt)*) => { $crate::console::print(format_args!($($argument)*)) };
}

/// Prints a line to the console.
#[macro_export]
macro_rules! println {
    () => { $crate::print!("\n") };
    ($($argument:tt)*) => { $crate::print!("{}\n", format_args!($($argument)*)) };
}

struct Logger;

impl Log for Logger {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        let level = match record.level() {
            Level::Error => "error: ",
            Level::Warn => "warning: ",
            _ => "",
        };
        let now = timer::now();
        crate::println!("[{:4}.{:06} cpu{}] {level}{}", now.as_secs(), now.subsec_micros(), cpu::id(), record.args());
    }

    fn flush(&self) {}
}

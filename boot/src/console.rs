//! The console: lines of text from any core.

use core::fmt::{self, Write};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use arrayvec::ArrayVec;

use crate::cpu::{self, Mutex, Once};
use crate::serial::Serial;
use crate::{Interrupt, Uart, semihosting, uart};

/// Where the text goes.
enum Port {
    Uart {
        serial: &'static dyn Serial,
        irq: Option<Interrupt>,
    },
    /// This takes no input, and so serves only to say why there is no UART.
    Semihosting,
}

static PORT: Once<Port> = Once::new();
static CLOSED: AtomicBool = AtomicBool::new(false);
/// Keeps different cores' lines apart.
static LINE: Mutex<()> = Mutex::new(());
/// The only core that may still print, once the end has come.
static SEIZED_BY: AtomicUsize = AtomicUsize::new(usize::MAX);
static CARRIAGE_RETURNS: AtomicBool = AtomicBool::new(false);
static MID_LINE: AtomicBool = AtomicBool::new(false);

/// Starts the console on the first of the UARTs that answers, and returns that. If none does, the
/// text goes through semihosting, or nowhere. `log` is sent to the console.
///
/// # Safety
/// No UART's address is that of RAM in use, and the early heap is the global allocator.
pub(crate) unsafe fn init(uarts: impl IntoIterator<Item = Uart>) -> Option<Uart> {
    // SAFETY: the caller's promise.
    let found = uarts.into_iter().find_map(|uart| Some((uart, unsafe { uart::start(uart) }?)));
    if let Some((uart, serial)) = found {
        PORT.call_once(|| Port::Uart { serial, irq: uart.irq });
    } else if semihosting::is_present() {
        PORT.call_once(|| Port::Semihosting);
    }
    found.map(|(uart, _)| uart)
}

fn serial() -> Option<&'static dyn Serial> {
    if let Port::Uart { serial, .. } = PORT.get()? { Some(*serial) } else { None }
}

/// The UART's interrupt. Without one, input waits for the next tick.
pub(crate) fn irq() -> Option<Interrupt> {
    if let Port::Uart { irq, .. } = PORT.get()? { *irq } else { None }
}

/// Ends lines with CR LF from now on, as a terminal needs. Programs that read them want LF.
pub fn use_carriage_returns() {
    CARRIAGE_RETURNS.store(true, Relaxed);
}

/// The next byte that has been typed. If there is none, its coming will wake the first core.
pub fn read() -> Option<u8> {
    serial()?.get()
}

/// The interrupt has done its job by waking the core. The byte waits for [`read`].
pub(crate) fn interrupt() {
    serial().inspect(|serial| serial.stop_interrupts());
}

/// Lets this core print without the lock, whose holder may never run again, and nobody else.
pub(crate) fn seize() {
    if SEIZED_BY.swap(cpu::id(), Relaxed) != cpu::id() && MID_LINE.load(Relaxed) {
        send(b"\n");
    }
}

/// Waits until the last byte has left the wire, and lets no more follow it.
pub(crate) fn close() {
    CLOSED.store(true, Relaxed);
    serial().inspect(|&serial| _ = uart::flush(serial));
}

pub(crate) fn send(bytes: &[u8]) {
    let Some(port) = PORT.get().filter(|_| !CLOSED.load(Relaxed)) else { return };
    let put = |byte: u8| {
        match port {
            Port::Uart { serial, .. } => {
                while !serial.try_put(byte) {
                    cpu::relax();
                }
            }
            Port::Semihosting => semihosting::put(byte),
        }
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
struct Line<'a> {
    bytes: ArrayVec<u8, 256>,
    sink: &'a dyn Fn(&[u8]),
}

impl Write for Line<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            self.bytes.push(byte);
            if byte == b'\n' || self.bytes.is_full() {
                (self.sink)(&self.bytes);
                self.bytes.clear();
            }
        }
        Ok(())
    }
}

/// Formats text, and gives `sink` each line of it. A very long one comes in pieces.
pub(crate) fn line_by_line(text: fmt::Arguments, sink: &dyn Fn(&[u8])) {
    let mut line = Line { bytes: ArrayVec::new(), sink };
    _ = line.write_fmt(text);
    sink(&line.bytes);
}

/// Prints text. It allocates nothing, and works in any context.
pub fn print(text: fmt::Arguments) {
    line_by_line(text, &send);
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

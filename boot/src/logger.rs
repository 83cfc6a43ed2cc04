//! The `log` crate's logger. It keeps its lines for `dmesg`, and sends the console those that are
//! important enough.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrayvec::ArrayVec;
use log::{Level, LevelFilter, Log};

use crate::cpu::{self, Mutex};
use crate::{console, timer};

/// How many of the log's last bytes are kept.
const KEPT: usize = 32 << 10;

/// A ring: the log's byte number *n* is at *n* % [`KEPT`], until a later one takes its place.
#[doc(alias = "log_buf")]
struct Ring {
    bytes: [u8; KEPT],
    written: usize,
}

/// Taken with interrupts masked, and with no other lock inside it.
static RING: Mutex<Ring> = Mutex::new(Ring { bytes: [0; KEPT], written: 0 });

#[doc(alias = "console_loglevel")]
static CONSOLE_LEVEL: AtomicUsize = AtomicUsize::new(0);

pub(crate) fn init() {
    _ = log::set_logger(&Logger);
    set_level(LevelFilter::Info);
}

/// Lets only lines of this level through to the console. As in Linux, a quiet console does not make a
/// quiet log: `info` lines are kept all the same.
pub fn set_level(level: LevelFilter) {
    CONSOLE_LEVEL.store(level as usize, Relaxed);
    log::set_max_level(level.max(LevelFilter::Info));
}

fn with_ring<T>(f: impl FnOnce(&mut Ring) -> T) -> T {
    cpu::masked(|| f(&mut RING.lock()))
}

impl Ring {
    fn push(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            self.bytes[self.written % KEPT] = byte;
            self.written += 1;
        }
    }

    /// Where the oldest line starts that is surely whole.
    fn oldest_line(&self) -> usize {
        if self.written <= KEPT {
            return 0;
        }
        let line_end = (self.written - KEPT..self.written).find(|n| self.bytes[n % KEPT] == b'\n');
        line_end.map_or(self.written, |end| end + 1)
    }
}

/// Prints the lines that have been kept, and says where some are missing.
#[doc(alias = "dmesg")]
pub fn print_kept() {
    let (mut next, end) = (0, with_ring(|ring| ring.written));
    while next < end {
        // The console is slow, so a line is copied out, and other cores go on logging meanwhile.
        let (start, line) = with_ring(|ring| {
            let start = next.max(ring.oldest_line());
            let mut line = ArrayVec::<u8, 256>::new();
            for byte in (start..end).take(line.capacity()).map(|n| ring.bytes[n % KEPT]) {
                line.push(byte);
                if byte == b'\n' {
                    break;
                }
            }
            (start, line)
        });
        if start > next {
            crate::println!("[{} bytes of older lines are lost]", start - next);
        }
        console::send(&line);
        next = start + line.len();
    }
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
        let (now, cpu) = (timer::now(), cpu::id());
        let text = format_args!("[{:4}.{:06} cpu{cpu}] {level}{}\n", now.as_secs(), now.subsec_micros(), record.args());
        console::line_by_line(text, &|line| {
            with_ring(|ring| ring.push(line));
            if record.level() as usize <= CONSOLE_LEVEL.load(Relaxed) {
                console::send(line);
            }
        });
    }

    fn flush(&self) {}
}

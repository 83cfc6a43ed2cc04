//! Which event is being run, and the line that tells of a fault in it.
//!
//! This is global, since a signal handler has to know it too. There is one thread.

use std::cell::Cell;
use std::fmt::Display;
use std::panic::Location;

use crate::workload::Workload;

thread_local! {
    /// The allocator's name, and what it is running.
    static RUN: Cell<Option<(&'static str, &'static Workload)>> = const { Cell::new(None) };
    static RUNS: Cell<usize> = const { Cell::new(0) };
    static EVENT: Cell<usize> = const { Cell::new(0) };
}

/// Notes that an allocator is about to be made, and to run a workload.
pub fn begin_run(allocator: &'static str, workload: &'static Workload) {
    EVENT.set(0);
    RUNS.set(RUNS.get() + 1);
    RUN.set(Some((allocator, workload)));
}

pub fn end_run() {
    RUN.set(None);
}

/// Events count from 1, and go on counting when a workload is repeated.
pub fn set_event(number: usize) {
    EVENT.set(number);
}

pub fn event() -> usize {
    EVENT.get()
}

/// Something that differs from one call on an allocator to the next. Between runs there is none.
pub fn progress() -> Option<(usize, usize)> {
    RUN.get().map(|_| (RUNS.get(), EVENT.get()))
}

fn place() -> String {
    let Some((allocator, workload)) = RUN.get() else { return String::new() };
    let whose = if allocator == "yours" { String::new() } else { format!(" of our {allocator}") };
    let Some(index) = event().checked_sub(1) else { return format!("{whose} in default()") };
    let call = workload.events[index % workload.events.len()];
    let (verb, size, align) = (if call.is_alloc { "alloc" } else { "free" }, call.layout.size(), call.layout.align());
    format!("{whose} in {}, at event {} ({verb}, size {size}, align {align})", workload.name, event())
}

/// Prints a fault's line.
pub fn print(kind: &str, cause: impl Display) {
    eprintln!("FAULT {kind}{}: {cause}", place());
}

/// Ends the program after a fault. Nothing is tidied up, since the allocator may have written anywhere.
pub fn exit() -> ! {
    // SAFETY: `_exit` may be called at any time, even in a signal handler.
    unsafe { libc::_exit(1) }
}

/// Reports a fault in the current event, and ends the program.
pub fn stop(kind: &str, cause: impl Display) -> ! {
    print(kind, cause);
    exit()
}

/// The same, for a fault that one line of the learner's is known to have made.
pub fn stop_at(line: &Location, kind: &str, cause: impl Display) -> ! {
    stop(kind, format_args!("{cause}\n  at {}:{}", line.file(), line.line()))
}

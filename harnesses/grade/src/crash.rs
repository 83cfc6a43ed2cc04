//! Turns a panic, a signal or an endless loop into a fault, with its line in the learner's file.
//!
//! The handlers allocate and print, which a handler that returned into the program could not. These end it.

use std::backtrace::Backtrace;
use std::cell::Cell;
use std::ffi::c_int;
use std::panic::Location;
use std::{mem, panic, ptr};

use crate::{PAGE_SIZE, fault};

/// The watchdog's period, in microseconds of CPU time, so that a busy host or a debugger does not set it off.
const TICK: libc::suseconds_t = 100_000;

/// How many ticks one call may take: a second's worth.
const PATIENCE: usize = 10;

/// The stack is kept this small, so that the backtrace of an endless recursion takes little time.
const STACK_SIZE: usize = 512 << 10;

/// The `si_code` by which x86 Linux says that the address was too wild to be told.
const SI_KERNEL: c_int = 0x80;

thread_local! {
    static LEARNERS_MAIN: Cell<&'static Location<'static>> = const { Cell::new(Location::caller()) };
    static STACK_TOP: Cell<usize> = const { Cell::new(0) };
    /// Where the last tick found the run, and how many ticks before it found the same.
    static LAST_TICK: Cell<(Option<(usize, usize)>, usize)> = const { Cell::new((None, 0)) };
}

/// Sets the handlers up. `main` is the line of the learner's file that called the grader.
pub fn catch(main: &'static Location) {
    LEARNERS_MAIN.set(main);
    STACK_TOP.set((&raw const main).addr());
    panic::set_hook(Box::new(|panic| stop("panic", panic.payload_as_str().unwrap_or("it has no message"))));

    // After an overflow, the handler needs a stack of its own.
    let spare = vec![0u8; 1 << 20].leak();
    let spare = libc::stack_t { ss_sp: spare.as_mut_ptr().cast(), ss_flags: 0, ss_size: spare.len() };
    let limit = libc::rlimit { rlim_cur: STACK_SIZE as _, rlim_max: STACK_SIZE as _ };
    let tick = libc::timeval { tv_sec: 0, tv_usec: TICK };
    // SAFETY: each pointer is to a whole struct or may be null, the spare stack is never freed, a `sigaction` may
    // be all zeros, and the handler has the type that SA_SIGINFO asks for.
    unsafe {
        libc::sigaltstack(&spare, ptr::null_mut());
        libc::setrlimit(libc::RLIMIT_STACK, &limit);
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = on_signal as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_RESTART;
        for signal in [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGTRAP, libc::SIGABRT, libc::SIGVTALRM] {
            libc::sigaction(signal, &action, ptr::null_mut());
        }
        libc::setitimer(libc::ITIMER_VIRTUAL, &libc::itimerval { it_interval: tick, it_value: tick }, ptr::null_mut());
        // Otherwise `make grade | head` would panic, and the learner would get the blame.
        libc::signal(libc::SIGPIPE, libc::SIG_DFL);
    }
}

extern "C" fn on_signal(signal: c_int, info: &libc::siginfo_t, context: &mut libc::ucontext_t) {
    match signal {
        libc::SIGVTALRM => on_tick(),
        // SAFETY: these two signals come with an address.
        libc::SIGSEGV | libc::SIGBUS => on_bad_access(unsafe { info.si_addr() }.addr(), info.si_code, context),
        _ => stop("crash", "it aborted, or reached code that the compiler took to be impossible"),
    }
}

fn on_tick() {
    let (now, (before, ticks)) = (fault::progress(), LAST_TICK.get());
    let ticks = if now.is_some() && now == before { ticks + 1 } else { 0 };
    LAST_TICK.set((now, ticks));
    if ticks >= PATIENCE {
        stop("endless-loop", "the call has run for a whole second; does a list lead back to itself?");
    }
}

fn on_bad_access(address: usize, code: c_int, context: &mut libc::ucontext_t) -> ! {
    const WILD: &str = "was the pointer read from a live block (0x5a5a…), or from a new or freed page (0xaaaa…)?";
    let cause = match address {
        _ if code == SI_KERNEL => format!("it used a pointer that leads nowhere; {WILD}"),
        ..PAGE_SIZE => format!("it used a null pointer, at offset {address}"),
        _ if STACK_TOP.get().wrapping_sub(address) < 2 * STACK_SIZE => {
            stop("stack-overflow", "the stack is used up, by endless recursion or by a huge local variable")
        }
        _ => format!("it touched {address:#x}, which is outside its pages; {WILD}"),
    };
    // A backtrace takes each address for one that a call returns to, and names the line of the byte before it.
    // That would be the instruction before the guilty one, which may come from any other line.
    cfg_select! {
        all(target_os = "linux", target_arch = "x86_64") => { context.uc_mcontext.gregs[libc::REG_RIP as usize] += 1; }
        all(target_os = "linux", target_arch = "aarch64") => { context.uc_mcontext.pc += 1; }
        _ => { _ = context; }
    }
    stop("segfault", &cause)
}

/// Reports a fault, and then the innermost lines of the learner's that led to it.
fn stop(kind: &str, cause: &str) -> ! {
    fault::print(kind, cause);
    // The backtrace takes a while, which the watchdog must not take for another fault.
    fault::end_run();
    let (main, backtrace) = (LEARNERS_MAIN.get(), Backtrace::force_capture().to_string());
    let in_file = format!("/{}:", main.file().rsplit('/').next().unwrap_or_default());
    let line_of = |frame: &str| frame.split_once(&in_file)?.1.split(':').next()?.parse().ok();
    // Line 0 stands for code that the compiler made up.
    let mut lines: Vec<u32> = backtrace.lines().filter_map(line_of).filter(|n| ![0, main.line()].contains(n)).collect();
    lines.dedup();
    lines.iter().take(3).for_each(|line| eprintln!("  at {}:{line}", main.file()));
    fault::exit()
}

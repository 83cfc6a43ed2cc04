//! Guard pages on the host, where `mprotect` stands for a kernel's page tables and `SIGSEGV` for its faults.
//!
//! `cargo run -p flagstone-slab --example guard_pages` reads a box after it has been freed, and prints the report.

#[cfg(all(target_os = "linux", target_arch = "x86_64", not(loom)))]
mod host {
    use std::ffi::c_void;
    use std::ptr::{self, NonNull};
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use flagstone_slab::{Access, Arena, BugKind, Config, GuardPages, Observer, Report, Tuned};

    /// The one function: it maps or unmaps a page.
    fn set_mapped(page: NonNull<u8>, mapped: bool) -> bool {
        let rights = if mapped { libc::PROT_READ | libc::PROT_WRITE } else { libc::PROT_NONE };
        // SAFETY: the page is one of the heap's pool.
        unsafe { libc::mprotect(page.as_ptr().cast(), 4096, rights) == 0 }
    }

    /// The one call, from the fault handler.
    extern "C" fn on_fault(_: i32, info: *mut libc::siginfo_t, context: *mut c_void) {
        // SAFETY: Linux passes both to a handler that has `SA_SIGINFO`.
        let (address, registers) =
            unsafe { ((*info).si_addr().addr(), (*context.cast::<libc::ucontext_t>()).uc_mcontext.gregs) };
        let access = if registers[libc::REG_ERR as usize] & 2 == 0 { Access::Read } else { Access::Write };
        let pc = registers[libc::REG_RIP as usize] as usize;
        if !ARENA.heap().is_ok_and(|heap| heap.guard_fault(address, access, [pc])) {
            std::process::abort();
        }
    }

    static STALE_READS: AtomicUsize = AtomicUsize::new(0);

    struct Printer;

    impl Observer for Printer {
        fn report(&self, report: &Report) {
            STALE_READS.fetch_add(usize::from(report.kind == BugKind::UseAfterFreeRead), Relaxed);
            eprintln!("{report}");
        }
    }

    const CONFIG: Config = {
        let mut config = Config::new();
        // SAFETY: `mprotect` changes one page for every thread, and allocates nothing.
        config.guard = Some(unsafe { GuardPages::new(1, set_mapped) });
        config.observer = &Printer;
        config
    };

    static mut MEMORY: [u8; 8 << 20] = [0; 8 << 20];

    #[global_allocator]
    // SAFETY: the arena is a static, nothing else uses the memory, and the observer takes no steps.
    static ARENA: Arena<Tuned> = unsafe { Arena::new(&raw mut MEMORY).with_config(CONFIG) };

    pub fn main() {
        // SAFETY: all zeros is an action without flags, and the handler has the form that `SA_SIGINFO` says.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            (action.sa_sigaction, action.sa_flags) = (on_fault as *const () as usize, libc::SA_SIGINFO);
            libc::sigaction(libc::SIGSEGV, &action, ptr::null_mut());
        }
        let stale = ptr::from_ref(&*std::hint::black_box(Box::new([7u8; 100]))).expose_provenance();
        // SAFETY: there is none: this is the bug.
        let byte = unsafe { ptr::with_exposed_provenance::<u8>(stale + 8).read_volatile() };
        assert_eq!((byte, STALE_READS.load(Relaxed)), (7, 1));
        println!("the program has gone on");
    }
}

fn main() {
    cfg_select! {
        all(target_os = "linux", target_arch = "x86_64", not(loom)) => host::main(),
        _ => println!("this example reads the registers of a fault as Linux on x86-64 gives them"),
    }
}

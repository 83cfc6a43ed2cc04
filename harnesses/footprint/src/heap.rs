//! A microcontroller's global allocator, over its program's `MEMORY`. `--cfg whole` keeps the extras.

cfg_select! {
    heap = "talc" => {
        use talc::{TalcLock, source::Claim};

        #[global_allocator]
        // SAFETY: nothing else uses the memory.
        pub static HEAP: TalcLock<spin::mutex::SpinMutex<()>, Claim> =
            TalcLock::new(unsafe { Claim::array(&raw mut crate::MEMORY) });
    }
    _ => {
        use flagstone_slab::{Arena, Extras, PerCpu, Processor};

        pub struct Core;

        impl Processor for Core {
            const WITHOUT: Extras = if cfg!(whole) { Extras::empty() } else { Extras::all() };

            fn number() -> usize {
                0
            }

            fn masked<T>(f: impl FnOnce() -> T) -> T {
                f()
            }
        }

        #[global_allocator]
        // SAFETY: the arena is a static, and nothing else uses the memory.
        pub static HEAP: Arena<crate::chosen::Chosen, PerCpu<Core, 1>> = unsafe { Arena::new(&raw mut crate::MEMORY) };
    }
}

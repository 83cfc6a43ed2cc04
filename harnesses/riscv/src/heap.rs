use flagstone_slab::{Arena, PerCpu, Processor, Tuned};

pub struct Hart;

impl Processor for Hart {
    fn number() -> usize {
        crate::board::hart_id()
    }

    fn masked<T>(f: impl FnOnce() -> T) -> T {
        crate::board::without_interrupts(f)
    }
}

static mut MEMORY: [u8; 8 << 20] = [0; _];

#[global_allocator]
// SAFETY: the arena is a static, and nothing else uses the memory.
pub static ARENA: Arena<Tuned, PerCpu<Hart, 4>> = unsafe { Arena::new(&raw mut MEMORY) };

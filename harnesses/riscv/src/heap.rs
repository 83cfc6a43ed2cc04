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

#[global_allocator]
// SAFETY: the arena is a static, and the frame allocator uses it only to trim it.
pub static ARENA: Arena<Tuned, PerCpu<Hart, 4>> = unsafe { Arena::over(&crate::frames::FRAMES) };

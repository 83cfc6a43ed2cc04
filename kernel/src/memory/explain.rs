//! Printing the steps that the heap and buddy take for a call.
//!
//! ```text
//! reclaim inode: cpu1 array: returned 20 objects to slabs; released a slab     a line for each cache
//! alloc x15: cpu0 array hit                                                    calls that went alike
//! buddy: split 0x… to order 2; its buddy 0x… is free                           after either kind
//! ```
//!
//! A shrink takes steps on every core, so those of all cores count. Whoever [`watch`]es must see to
//! it that the others are idle.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use core::{fmt, mem};

use arrayvec::ArrayVec;
use flagstone_boot::cpu::Mutex;
use flagstone_boot::{cpu, println};
use flagstone_slab::Step;

use super::heaps::with_heap;

static IS_ON: AtomicBool = AtomicBool::new(false);

/// Taken with interrupts masked, and perhaps with the allocators' locks held.
static STORY: Mutex<Story> = Mutex::new(Story { held: None, call: None, upkeep: None });

/// The lines that have not been printed yet.
struct Story {
    /// The last call's, and how many calls have gone that way: the next may too.
    held: Option<(Line<&'static str>, usize)>,
    /// That of the call that is being watched.
    call: Option<Line<&'static str>>,
    /// That of the cache which the call is shrinking or reaping.
    upkeep: Option<Line<Step>>,
}

struct Line<T> {
    title: T,
    /// The heap's steps, and how many times in a row each was taken.
    steps: ArrayVec<(Step, usize), 24>,
}

impl<T: fmt::Display> Line<T> {
    fn new(title: T) -> Self {
        Self { title, steps: ArrayVec::new() }
    }

    fn print(&self, times: usize) {
        let times_of = |times| fmt::from_fn(move |f| if times > 1 { write!(f, " x{times}") } else { Ok(()) });
        let path = fmt::from_fn(|f| {
            let mut separator = "";
            for &(step, times) in &self.steps {
                write!(f, "{}{step}{}", mem::replace(&mut separator, "; "), times_of(times))?;
            }
            f.write_str(if self.steps.is_full() { "; and so on" } else { "" })
        });
        if !self.steps.is_empty() {
            println!("{}{}: {path}", self.title, times_of(times));
        }
    }

    fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }
}

impl Story {
    fn flush(&mut self) {
        self.held.take().inspect(|(line, times)| line.print(*times));
    }

    fn end_upkeep(&mut self) {
        if let Some(line) = self.upkeep.take().filter(|line| !line.is_empty()) {
            self.flush();
            line.print(1);
        }
    }

    fn step(&mut self, step: Step) {
        let Some(call) = &mut self.call else { return };
        if step.begins_upkeep() {
            self.upkeep = Some(Line::new(step));
        } else if step.ends_upkeep() {
            self.end_upkeep();
        } else if let Some(upkeep) = &mut self.upkeep {
            match upkeep.steps.last_mut() {
                Some((last, times)) if *last == step => *times += 1,
                _ => _ = upkeep.steps.try_push((step, 1)),
            }
        } else {
            _ = call.steps.try_push((step, 1));
        }
    }

    fn end_call(&mut self) {
        let Some(call) = self.call.take() else { return };
        match &mut self.held {
            Some((held, times)) if held.steps == call.steps => {
                *times += 1;
            }
            _ => {
                self.flush();
                self.held = Some((call, 1));
            }
        }
    }
}

fn with_story(f: impl FnOnce(&mut Story)) {
    cpu::masked(|| f(&mut STORY.lock()));
}

/// What a heap's observer does with a step.
pub fn heap_step(step: Step) {
    with_story(|story| story.step(step));
}

pub fn is_on() -> bool {
    IS_ON.load(Relaxed)
}

pub fn switch(on: bool) {
    IS_ON.store(on, Relaxed);
    with_heap!(|heap| heap.set_tracing(on));
}

/// Makes one call. Its line may be held back until the next [`flush`].
pub fn watch<T>(verb: &'static str, call: impl FnOnce() -> T) -> T {
    if !is_on() {
        return call();
    }
    with_story(|story| story.call = Some(Line::new(verb)));
    let result = call();
    with_story(Story::end_call);
    result
}

pub fn flush() {
    with_story(Story::flush);
}

/// Makes one call, and prints its steps at once.
pub fn tell<T>(verb: &'static str, call: impl FnOnce() -> T) -> T {
    let result = watch(verb, call);
    flush();
    result
}

/// Likewise, even if `explain` is off.
#[cfg(feature = "lab")]
pub fn explain<T>(verb: &'static str, call: impl FnOnce() -> T) -> T {
    let was_on = is_on();
    switch(true);
    let result = tell(verb, call);
    switch(was_on);
    result
}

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
use flagstone_buddy::Event;
use flagstone_slab::Step;

use super::heaps;
use super::pages::{self, BUDDY};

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
    buddy: ArrayVec<Event, 48>,
    /// How many of buddy's steps there was no room for.
    untold: usize,
}

impl<T: fmt::Display> Line<T> {
    fn new(title: T) -> Self {
        Self { title, steps: ArrayVec::new(), buddy: ArrayVec::new(), untold: 0 }
    }

    fn add_buddy(&mut self, event: Event) {
        self.untold += usize::from(self.buddy.try_push(event).is_err());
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
        self.buddy.iter().copied().for_each(print_buddy);
        if self.untold > 0 {
            println!("buddy: and {} more steps", self.untold);
        }
    }

    fn is_empty(&self) -> bool {
        self.steps.is_empty() && self.buddy.is_empty()
    }
}

fn print_buddy(event: Event) {
    let (at, name) = (pages::address, pages::type_name);
    match event {
        Event::Take { frame, order } => println!("buddy: took {:#x} off the free list of order {order}", at(frame)),
        Event::Put { frame, order } => println!("buddy: put {:#x} on the free list of order {order}", at(frame)),
        Event::Split { frame, buddy, order } => {
            println!("buddy: split {:#x} to order {order}; its buddy {:#x} is free", at(frame), at(buddy))
        }
        Event::Merge { frame, buddy, order } => {
            println!("buddy: merged {:#x} with its buddy {:#x} to order {}", at(frame), at(buddy), order + 1)
        }
        Event::Refill { blocks, order } => println!("buddy: gave a CPU's list {blocks} blocks of order {order}"),
        Event::Spill { frames } => println!("buddy: took {frames} pages back from a CPU's lists"),
        Event::CpuTake { frame, order } => println!("buddy: took {:#x} off a CPU's list of order {order}", at(frame)),
        Event::CpuPut { frame, order } => println!("buddy: put {:#x} on a CPU's list of order {order}", at(frame)),
        Event::Steal { frame, frames, from, to } => {
            let (from, to) = (name(from), name(to));
            println!("buddy: no {to} block will do; stole {frames} free pages from {from}, at {:#x}", at(frame))
        }
        Event::Claim { frame, from, to } => {
            println!("buddy: the pageblock at {:#x} was {}, and is now {}", at(frame), name(from), name(to))
        }
        _ => {}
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
                held.untold += call.untold;
                call.buddy.into_iter().for_each(|event| held.add_buddy(event));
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

fn buddy_step(event: Event) {
    with_story(|story| match (&mut story.upkeep, &mut story.call) {
        (Some(upkeep), _) => upkeep.add_buddy(event),
        (None, Some(call)) => call.add_buddy(event),
        (None, None) => {}
    });
}

/// Nearly every slab comes from a CPU's list and goes back to one, so beneath the heap that is no news.
fn buddy_step_beneath_the_heap(event: Event) {
    if !matches!(event, Event::CpuTake { .. } | Event::CpuPut { .. }) {
        buddy_step(event);
    }
}

pub fn is_on() -> bool {
    IS_ON.load(Relaxed)
}

pub fn switch(on: bool) {
    IS_ON.store(on, Relaxed);
    heaps::heap().set_tracing(on);
}

/// Makes one call on the heap. Its line may be held back until the next [`flush`].
pub fn watch<T>(verb: &'static str, call: impl FnOnce() -> T) -> T {
    watch_with(buddy_step_beneath_the_heap, verb, call)
}

fn watch_with<T>(watcher: fn(Event), verb: &'static str, call: impl FnOnce() -> T) -> T {
    if !is_on() {
        return call();
    }
    with_story(|story| story.call = Some(Line::new(verb)));
    // SAFETY: this file's watchers only note the event, and the kernel does not unwind.
    cpu::masked(|| unsafe { BUDDY.watch(Some(watcher)) });
    let result = call();
    // SAFETY: there is no watcher.
    cpu::masked(|| unsafe { BUDDY.watch(None) });
    with_story(Story::end_call);
    result
}

pub fn flush() {
    with_story(Story::flush);
}

/// Makes one call on buddy itself, and prints its steps at once.
pub fn tell_pages<T>(call: impl FnOnce() -> T) -> T {
    let result = watch_with(buddy_step, "buddy", call);
    flush();
    result
}

/// Makes one call on the heap, and prints its steps at once.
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

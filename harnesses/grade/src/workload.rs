//! What an allocator is asked to do: a list of events, from a trace or made up.

use std::alloc::Layout;
use std::error::Error;
use std::fs;
use std::path::Path;

use flagstone::input::trace::{Action, Trace};

use crate::{hurtful, memory};

/// The least alignment of any block, as with kmalloc.
pub const WORD: usize = 8;

/// A trace's larger requests are left out. Linux's kmalloc would have refused them long before this size.
const LARGEST_BLOCK: usize = 64 << 20;

/// The traces in `kernel/traces`.
const RECORDED: [(&str, &str); 3] = [
    ("forks", "Linux, running pipelines"),
    ("files", "Linux, creating, archiving and deleting files"),
    ("boot", "Linux, starting up"),
];

/// Our workloads. The short ones come first, since a fault is easiest to follow there.
pub fn names() -> impl Iterator<Item = &'static str> {
    hurtful::ALL.iter().map(|(name, ..)| *name).chain(RECORDED.map(|(name, _)| name))
}

/// One call on the allocator.
#[derive(Clone, Copy)]
pub struct Event {
    pub is_alloc: bool,
    /// A small number that stands for the block while it is live.
    pub slot: usize,
    pub layout: Layout,
}

/// Events after which no block is live, so that they can be run again on the same allocator.
#[derive(Default)]
pub struct Workload {
    pub name: String,
    pub about: &'static str,
    pub events: Vec<Event>,
    /// The most bytes that are live at once, which no allocator can beat.
    pub peak_bytes: usize,
    live_bytes: usize,
    /// The layout of each slot's block, if it has one.
    live: Vec<Option<Layout>>,
}

impl Workload {
    /// Reads the trace in a file, or else makes the workload of ours that has this name.
    pub fn named(path: &Path) -> Result<Self, Box<dyn Error>> {
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let mut workload = Self { name, about: "from a file", ..Self::default() };
        let means = |name: &str| path == Path::new(name) && !path.is_file();
        if let Some((_, about, make)) = hurtful::ALL.iter().find(|(name, ..)| means(name)) {
            workload.about = about;
            make(&mut workload);
        } else if let Some((name, about)) = RECORDED.iter().find(|(name, _)| means(name)) {
            workload.about = about;
            workload.read(format!("{}/../../kernel/traces/{name}.txt.gz", env!("CARGO_MANIFEST_DIR")).as_ref())?;
        } else if path.exists() {
            workload.read(path)?;
        } else {
            return Err(format!("no such file, and not one of {}", Vec::from_iter(names()).join(", ")).into());
        }
        (0..workload.slots()).for_each(|slot| workload.free(slot));
        Ok(workload)
    }

    /// Adds a trace's steps. Named caches, CPUs and zeroing are left out, since the learner's allocator has none.
    fn read(&mut self, path: &Path) -> Result<(), Box<dyn Error>> {
        let mut trace = Trace::read(&fs::read(path)?, |_| ())?;
        let mut too_large = 0;
        for step in &trace.steps {
            match step.action {
                Action::Alloc { bytes, .. } if bytes as usize > LARGEST_BLOCK => too_large += 1,
                Action::Alloc { bytes, .. } => self.alloc(step.slot as usize, (bytes as usize).max(1), WORD),
                Action::Free => self.free(step.slot as usize),
            }
        }
        if too_large > 0 {
            trace.warnings.push(format!("{too_large} requests for more than {} MiB are skipped", LARGEST_BLOCK >> 20));
        }
        trace.warnings.iter().for_each(|warning| eprintln!("warning: {}: {warning}", self.name));
        if self.events.is_empty() {
            return Err("the trace allocates nothing; enable kmalloc and kmem_cache_alloc under events/kmem".into());
        }
        if self.room() > memory::SIZE {
            let (live, size) = (self.peak_bytes >> 20, memory::SIZE >> 20);
            return Err(format!("{live} MiB live at once are too many for the grader's {size} MiB; shorten it").into());
        }
        Ok(())
    }

    /// How many slots the events use.
    pub fn slots(&self) -> usize {
        self.live.len()
    }

    /// Enough bytes that none of our allocators runs short and has to reclaim.
    pub fn room(&self) -> usize {
        (4 * self.peak_bytes).next_multiple_of(1 << 20) + (64 << 20)
    }

    /// Adds an allocation, for a slot that has no block.
    pub fn alloc(&mut self, slot: usize, size: usize, align: usize) {
        let layout = Layout::from_size_align(size, align).expect("the alignment is a power of two");
        self.live.resize(self.slots().max(slot + 1), None);
        self.live[slot] = Some(layout);
        self.live_bytes += size;
        self.peak_bytes = self.peak_bytes.max(self.live_bytes);
        self.events.push(Event { is_alloc: true, slot, layout });
    }

    /// Adds a free, if the slot has a block.
    pub fn free(&mut self, slot: usize) {
        if let Some(layout) = self.live.get_mut(slot).and_then(Option::take) {
            self.live_bytes -= layout.size();
            self.events.push(Event { is_alloc: false, slot, layout });
        }
    }
}

//! A machine for tests: real memory under a buddy allocator, and threads that act as CPUs.

use std::alloc::Layout;
use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::fmt::Display;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use flagstone_buddy::{Buddy, Page, Region, Relax, Zone};
use flagstone_slab::*;

pub const KERNEL: AllocFlags = AllocFlags::KERNEL;
pub const MIB: usize = 1 << 20;

thread_local! {
    static CPU: Cell<usize> = const { Cell::new(0) };
    static MASKED: Cell<bool> = const { Cell::new(false) };
    static IN_HANDLER: Cell<bool> = const { Cell::new(false) };
    static HANDLER: RefCell<Option<Box<dyn FnMut()>>> = const { RefCell::new(None) };
    /// How often this thread has asked whether the machine has an address.
    pub static PROBES: Cell<usize> = const { Cell::new(0) };
    /// How often it has masked interrupts, or looked for a page's descriptor.
    pub static STEPS: Cell<usize> = const { Cell::new(0) };
    pub static GROUP: Cell<Option<&'static Group>> = const { Cell::new(None) };
}

/// Runs `f` with this thread acting as `cpu`.
pub fn on<T>(cpu: usize, f: impl FnOnce() -> T) -> T {
    let before = CPU.replace(cpu);
    let result = f();
    CPU.set(before);
    result
}

/// Has this thread go on as `cpu`, until the [`on`] around it ends.
pub fn migrate(cpu: usize) {
    CPU.set(cpu);
}

/// Runs `f` as an interrupt handler would run.
pub fn in_handler<T>(f: impl FnOnce() -> T) -> T {
    let before = IN_HANDLER.replace(true);
    let result = f();
    IN_HANDLER.set(before);
    result
}

/// Runs `f`, from a handler, as another CPU's thread would run meanwhile.
pub fn outside_handler<T>(f: impl FnOnce() -> T) -> T {
    let before = IN_HANDLER.replace(false);
    let result = f();
    IN_HANDLER.set(before);
    result
}

/// Runs `f` with `handler` interrupting it just before and after each masked section.
pub fn with_interrupts<T>(handler: impl FnMut() + 'static, f: impl FnOnce() -> T) -> T {
    HANDLER.set(Some(Box::new(handler)));
    let result = f();
    drop(HANDLER.take());
    result
}

fn interrupt() {
    if !IN_HANDLER.get() {
        HANDLER.with(|handler| handler.try_borrow_mut().map(|mut handler| handler.as_mut().map(in_handler)).ok());
    }
}

pub fn is_masked() -> bool {
    MASKED.get()
}

/// What a machine is made of.
#[derive(Clone)]
pub struct Plan {
    /// Each CPU's node.
    pub cpus: Vec<usize>,
    /// Each node's bytes.
    pub nodes: Vec<usize>,
    /// How many of the first node's bytes are the DMA zone.
    pub dma: usize,
    /// Nodes whose memory is left for the test to release.
    pub late_nodes: Vec<usize>,
    pub config: Config,
}

impl Default for Plan {
    fn default() -> Self {
        Self { cpus: vec![0; 4], nodes: vec![64 * MIB], dma: 0, late_nodes: Vec::new(), config: Config::new() }
    }
}

impl Plan {
    pub fn with(change: impl FnOnce(&mut Config)) -> Self {
        Self::default().and(change)
    }

    pub fn and(mut self, change: impl FnOnce(&mut Config)) -> Self {
        change(&mut self.config);
        self
    }

    pub fn merging() -> Self {
        Self::with(|config| config.merge = true)
    }

    pub fn small(bytes: usize) -> Self {
        Self { nodes: vec![bytes], ..Self::default() }
    }

    /// CPUs 0 and 1 on node 0, 2 and 3 on node 1.
    pub fn two_nodes(bytes: usize) -> Self {
        Self { cpus: vec![0, 0, 1, 1], nodes: vec![bytes; 2], ..Self::default() }
    }

    pub fn boot<B: Backend>(self) -> Booted<B> {
        self.boot_with_pages()
    }

    pub fn boot_with_pages<B: Backend, const PAGE: usize>(self) -> Booted<B, PAGE> {
        let machine = self.build();
        machine.start().unwrap();
        machine.init_late().unwrap();
        machine
    }

    /// A machine whose heap has not started.
    pub fn build<B: Backend, const PAGE: usize>(mut self) -> Booted<B, PAGE> {
        let layout = Layout::from_size_align(self.nodes.iter().sum(), 1024 * PAGE).unwrap();
        // SAFETY: the size is not 0.
        let memory = unsafe { std::alloc::alloc(layout) };
        assert!(!memory.is_null(), "the host has no room for another machine");
        let (buddy, mut frame) = (Buddy::new(), 0);
        for (node, &bytes) in self.nodes.iter().enumerate() {
            let dma = if node == 0 { self.dma } else { 0 };
            for (zone, pages) in [(Zone::Dma, dma / PAGE), (Zone::Normal, (bytes - dma) / PAGE)] {
                if let Ok(region) = Region::new(frame, Box::leak(Box::<[Page]>::new_uninit_slice(pages)), node, zone) {
                    buddy.add(Box::leak(Box::new(region))).unwrap();
                }
                frame += pages;
            }
            if bytes > 0 && !self.late_nodes.contains(&node) {
                buddy.release(frame - bytes / PAGE..frame).unwrap();
            }
        }
        let watcher: &'static Watcher = Box::leak(Box::default());
        self.config.observer = watcher;
        let frames = Frames { buddy, base: memory.expose_provenance(), plan: self.clone() };
        let locks = self.cpus.iter().map(|_| Mutex::new(())).collect();
        let heap = Box::leak(Box::new(Heap::new(Machine { frames, locks, fail_from: AtomicUsize::new(usize::MAX) })));
        Booted { heap, watcher, layout }
    }
}

pub struct Frames<const PAGE: usize> {
    pub buddy: Buddy,
    base: usize,
    plan: Plan,
}

// SAFETY: the frames are the memory at `base`, which is aligned to the largest block.
unsafe impl<const PAGE: usize> BuddyPages for Frames<PAGE> {
    const FRAME_SIZE: usize = PAGE;

    fn buddy(&self) -> &Buddy<impl Relax> {
        &self.buddy
    }

    fn base(&self) -> usize {
        self.base
    }

    fn has_dma_zone(&self) -> bool {
        self.plan.dma > 0
    }
}

pub struct Machine<const PAGE: usize = 4096> {
    pub frames: Frames<PAGE>,
    locks: Vec<Mutex<()>>,
    /// How many more page allocations succeed.
    pub fail_from: AtomicUsize,
}

impl<const PAGE: usize> Machine<PAGE> {
    fn act_as<T>(&self, cpu: usize, f: impl FnOnce() -> T) -> T {
        assert!(!MASKED.get(), "masked sections must not nest");
        STEPS.set(STEPS.get() + 1);
        interrupt();
        let lock = self.locks[cpu].lock().unwrap_or_else(PoisonError::into_inner);
        MASKED.set(true);
        let result = f();
        MASKED.set(false);
        drop(lock);
        interrupt();
        result
    }

    fn may_allocate(&self) -> bool {
        assert!(MASKED.get(), "pages are allocated with interrupts masked");
        self.fail_from.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok()
    }
}

// SAFETY: each CPU's lock keeps its closures apart.
unsafe impl<const PAGE: usize> Cpus for Machine<PAGE> {
    fn cpu_count(&self) -> usize {
        self.locks.len()
    }

    fn masked<T>(&self, f: impl FnOnce(usize) -> T) -> T {
        let cpu = CPU.get();
        self.act_as(cpu, || f(cpu))
    }

    fn may_wait(&self) -> bool {
        !MASKED.get() && !IN_HANDLER.get()
    }

    fn on_cpu(&self, cpu: usize, f: &mut (dyn FnMut() + Send)) {
        assert!(self.may_wait(), "a cross-call from a context that may not wait");
        self.act_as(cpu, f);
    }

    fn node_of(&self, cpu: usize) -> usize {
        self.frames.plan.cpus[cpu]
    }

    fn current_group(&self) -> Option<&'static Group> {
        GROUP.get()
    }

    fn relax() {
        std::thread::yield_now();
    }
}

// SAFETY: the pages are those of `Frames`.
unsafe impl<const PAGE: usize> Pages for Machine<PAGE> {
    const PAGE_SIZE: usize = PAGE;

    fn alloc_pages(&self, order: u8, request: PageRequest) -> Option<NonNull<u8>> {
        self.may_allocate().then(|| self.frames.alloc_pages(order, request))?
    }

    unsafe fn free_pages(&self, block: NonNull<u8>, order: u8, cpu: usize) {
        // SAFETY: the caller's promise.
        unsafe {
            assert_eq!(self.frames.page(block.addr().get()).state(), flagstone_buddy::State::Allocated(order));
            self.frames.free_pages(block, order, cpu);
        }
    }

    fn contains(&self, address: usize) -> bool {
        PROBES.set(PROBES.get() + 1);
        self.frames.contains(address)
    }

    unsafe fn descriptor(&self, address: usize) -> NonNull<PageDescriptor> {
        assert!(self.frames.contains(address), "{address:#x} has no descriptor");
        STEPS.set(STEPS.get() + 1);
        // SAFETY: the caller's promise.
        unsafe { self.frames.descriptor(address) }
    }

    fn node_pages(&self, node: usize) -> usize {
        self.frames.node_pages(node)
    }

    fn node_count(&self) -> usize {
        self.frames.plan.nodes.len()
    }

    fn distance(&self, from: usize, to: usize) -> usize {
        from.abs_diff(to)
    }

    fn has_dma_zone(&self) -> bool {
        Pages::has_dma_zone(&self.frames)
    }

    fn alloc_exact(&self, layout: Layout, request: PageRequest) -> Option<NonNull<u8>> {
        self.search_for_run(layout, request).ok()
    }

    fn search_for_run(&self, layout: Layout, request: PageRequest) -> Result<NonNull<u8>, usize> {
        if self.may_allocate() { self.frames.search_for_run(layout, request) } else { Err(0) }
    }

    unsafe fn resize_exact(&self, run: NonNull<u8>, size: usize, new_size: usize, request: PageRequest) -> bool {
        // SAFETY: the run came from the frames, and has this size.
        (new_size < size || self.may_allocate()) && unsafe { self.frames.resize_exact(run, size, new_size, request) }
    }

    unsafe fn free_exact(&self, run: NonNull<u8>, size: usize) {
        // SAFETY: the run came from the frames, and has this size.
        unsafe { self.frames.free_exact(run, size) }
    }
}

#[derive(Default)]
pub struct Watcher {
    reports: Mutex<Vec<Report>>,
    steps: Mutex<Vec<Step>>,
}

impl Observer for Watcher {
    fn report(&self, report: &Report) {
        assert!(!MASKED.get(), "reports are made with no lock held");
        self.reports.lock().unwrap().push(report.clone());
    }

    fn step(&self, step: Step) {
        self.steps.lock().unwrap().push(step);
    }
}

/// A heap and its machine. Dropping it checks that no bug went unclaimed, that the heap is sound,
/// and that every page comes back.
pub struct Booted<B: Backend, const PAGE: usize = 4096> {
    pub heap: &'static Heap<Machine<PAGE>, B>,
    watcher: &'static Watcher,
    layout: Layout,
}

impl<B: Backend, const PAGE: usize> Deref for Booted<B, PAGE> {
    type Target = Heap<Machine<PAGE>, B>;

    fn deref(&self) -> &Self::Target {
        self.heap
    }
}

impl<B: Backend, const PAGE: usize> Booted<B, PAGE> {
    pub fn start(&self) -> Result<(), Error> {
        // SAFETY: no test shares a heap that has not started, and the watcher does not use it.
        unsafe { self.heap.init(self.platform().frames.plan.config) }
    }

    pub fn create(&self, spec: Spec) -> Result<Cache<Machine<PAGE>, B>, Error> {
        self.heap.create(spec)
    }

    pub fn cache(&self, name: &str, size: usize) -> Cache<Machine<PAGE>, B> {
        self.create(Spec::new(name, size)).unwrap()
    }

    pub fn buddy(&self) -> &Buddy {
        &self.platform().frames.buddy
    }

    pub fn frame(&self, object: NonNull<u8>) -> &'static Page {
        self.buddy().page((object.addr().get() - self.platform().frames.base) / PAGE).unwrap()
    }

    /// The free pages once everything that can be has been given back.
    pub fn settled(&self) -> usize {
        self.shrink().unwrap();
        self.buddy().free_frames()
    }

    /// Has Tuned make all its size classes, whose descriptors then stay.
    pub fn with_all_classes(self) -> Self {
        if B::NAME == "tuned" {
            (8..=4 * PAGE).step_by(8).for_each(|size| self.kfree(self.kmalloc(size, KERNEL).unwrap()));
        }
        self
    }

    /// Frees a block, or commits whichever bug the test means to.
    pub fn kfree(&self, block: NonNull<u8>) {
        // SAFETY: tests free only live blocks, or bad ones that the heap has been told to catch.
        unsafe { self.heap.kfree(block.as_ptr()) }
    }

    pub fn whatis(&self, address: usize) -> Option<Whatis> {
        // SAFETY: no test asks while another thread runs.
        unsafe { self.heap.whatis(address) }.unwrap()
    }

    pub fn reports(&self) -> Vec<Report> {
        std::mem::take(&mut self.watcher.reports.lock().unwrap())
    }

    /// The one bug that has been reported.
    #[track_caller]
    pub fn bug(&self, kind: BugKind) -> Report {
        let reports = self.reports();
        assert_eq!(reports.iter().map(|report| report.kind).collect::<Vec<_>>(), [kind], "{reports:#?}");
        reports[0].clone()
    }

    /// The steps that `f` takes.
    pub fn explain(&self, f: impl FnOnce()) -> String {
        self.set_tracing(true);
        f();
        self.set_tracing(false);
        self.watcher.steps.lock().unwrap().drain(..).map(|step| step.to_string()).collect::<Vec<_>>().join("; ")
    }

    /// For a test that leaks or damages memory on purpose.
    pub fn abandon(self) {
        std::mem::forget(self);
    }
}

impl<B: Backend, const PAGE: usize> Drop for Booted<B, PAGE> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return;
        }
        self.validate().unwrap();
        let reports = self.reports();
        assert!(reports.is_empty(), "{}", reports[0]);
        // SAFETY: the test's caches were declared later, and so have been dropped.
        assert_eq!(unsafe { self.teardown() }, 0, "pages were left behind");
        assert_eq!(self.buddy().free_frames(), self.buddy().total_frames());
        self.buddy().validate().unwrap();
        // SAFETY: `build` allocated this, and the heap is down.
        unsafe { std::alloc::dealloc(std::ptr::with_exposed_provenance_mut(self.platform().frames.base), self.layout) };
    }
}

/// Conveniences on a cache. The frees are safe in name only, as [`Booted::kfree`] is.
pub trait Objects {
    fn take(&self, count: usize) -> Vec<NonNull<u8>>;
    fn give(&self, objects: impl IntoIterator<Item = NonNull<u8>>);
    /// Allocates until that fails for want of memory.
    fn exhaust(&self, flags: AllocFlags) -> Vec<NonNull<u8>>;
    /// A figure from `show`.
    fn figure(&self, key: &str) -> usize;
}

impl<P: Platform, B: Backend> Objects for KmemCache<P, B> {
    #[track_caller]
    fn take(&self, count: usize) -> Vec<NonNull<u8>> {
        let mut objects = Vec::new();
        for _ in 0..count {
            objects.push(self.alloc(KERNEL).unwrap());
        }
        objects
    }

    #[track_caller]
    fn give(&self, objects: impl IntoIterator<Item = NonNull<u8>>) {
        for object in objects {
            // SAFETY: tests free only live objects, or bad ones that the heap has been told to catch.
            unsafe { self.free(object) };
        }
    }

    fn exhaust(&self, flags: AllocFlags) -> Vec<NonNull<u8>> {
        std::iter::from_fn(|| self.alloc(flags).inspect_err(|&error| assert_eq!(error, AllocError::OutOfMemory)).ok())
            .collect()
    }

    fn figure(&self, key: &str) -> usize {
        words(self.show())[key].parse().unwrap()
    }
}

/// The first value of each `key=value` word.
pub fn words(text: impl Display) -> HashMap<String, String> {
    let text = text.to_string();
    let pairs = text.split_whitespace().rev().filter_map(|word| word.split_once('='));
    pairs.map(|(key, value)| (key.into(), value.into())).collect()
}

/// Writes `len` bytes, starting `offset` from an object.
pub fn poke(object: NonNull<u8>, offset: isize, byte: u8, len: usize) {
    let start = std::ptr::with_exposed_provenance_mut::<u8>(object.addr().get().wrapping_add_signed(offset));
    // SAFETY: tests write only to the machine's memory.
    unsafe { start.write_bytes(byte, len) };
}

pub fn peek(object: NonNull<u8>, offset: isize, len: usize) -> Vec<u8> {
    let start = std::ptr::with_exposed_provenance::<u8>(object.addr().get().wrapping_add_signed(offset));
    // SAFETY: tests read only the machine's memory.
    unsafe { std::slice::from_raw_parts(start, len) }.to_vec()
}

pub fn shifted(object: NonNull<u8>, by: usize) -> NonNull<u8> {
    object.map_addr(|address| address.saturating_add(by))
}

/// A generator of numbers below a bound.
pub fn random(seed: u64) -> impl FnMut(usize) -> usize {
    let mut state = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    move |bound| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 33) as usize % bound
    }
}

pub fn shuffled<T>(mut items: Vec<T>, seed: u64) -> Vec<T> {
    let mut dice = random(seed);
    (1..items.len()).for_each(|n| items.swap(n, dice(n + 1)));
    items
}

pub fn assert_disjoint(objects: &[NonNull<u8>], size: usize) {
    let mut addresses: Vec<_> = objects.iter().map(|object| object.addr().get()).collect();
    addresses.sort_unstable();
    assert!(addresses.windows(2).all(|pair| pair[1] - pair[0] >= size), "objects of {size} bytes overlap");
}

pub fn fill_ctor(object: &mut [std::mem::MaybeUninit<u8>]) {
    assert!(!MASKED.get(), "constructors run with no lock held");
    object.fill(std::mem::MaybeUninit::new(0xc7));
}

//! The platform as a heap uses it: CPUs that come with their proofs, and pages that are counted.

use core::alloc::Layout;
use core::cell::UnsafeCell;
use core::mem::ManuallyDrop;
use core::num::NonZeroUsize;
use core::ops::Deref;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::cell::PlainAccess;
use super::cpu::{AllCpus, Cpu};
use super::list::Unlisted;
use super::lock::Lock;
use super::memory::pointer;
use super::page::{Page, View};
use super::random::Random;
use super::slot::{Slot, SlotRef};
use super::topology::{NodeId, Topology};
use crate::api::config::Config;
use crate::api::error::Error;
use crate::api::flags::Extras;
use crate::api::platform::{PageRequest, Platform, keeps};

/// How far into the page allocator's reserve a request may go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reserve {
    None,
    /// As far as an atomic request may.
    Most,
    All,
}

/// Where to look for memory in one attempt.
#[derive(Clone, Copy)]
pub(crate) struct Source {
    pub(crate) node: NodeId,
    pub(crate) reserve: Reserve,
    /// Whether an attempt has failed before. Memory is then too short to spend on stocking up.
    pub(crate) is_fallback: bool,
}

impl Source {
    /// A node's ordinary memory.
    #[inline(always)]
    pub(crate) fn on(node: NodeId) -> Self {
        Self { node, reserve: Reserve::None, is_fallback: false }
    }

    pub(crate) fn fallback(node: NodeId, reserve: Reserve) -> Self {
        Self { node, reserve, is_fallback: true }
    }

    #[inline(always)]
    pub(crate) fn is_reserve(self) -> bool {
        self.reserve != Reserve::None
    }

    #[inline(always)]
    fn request(self, cpu: usize, dma: bool) -> PageRequest {
        let atomic = self.reserve == Reserve::Most;
        PageRequest { cpu, node: self.node.number(), dma, reserve: self.is_reserve(), atomic }
    }
}

struct Settings {
    config: Config,
    topology: Topology,
}

pub(crate) struct Machine<P> {
    pub(crate) platform: P,
    /// Invariant: they are written only by `start`, while nothing else refers to them.
    settings: UnsafeCell<Settings>,
    /// How many pages the heap holds.
    pages: AtomicUsize,
    /// Shuffles slabs, and makes caches' secrets.
    pub(crate) random: Random,
}

// SAFETY: by its invariant `settings` is never written while it is shared.
unsafe impl<P: Sync> Sync for Machine<P> {}

impl<P: Platform> Machine<P> {
    pub(crate) const fn new(platform: P) -> Self {
        const {
            assert!(P::PAGE_SIZE.is_power_of_two() && P::PAGE_SIZE >= 0x1000 && P::PAGE_SIZE <= 0x10000);
            assert!(P::CACHE_LINE.is_power_of_two() && P::CACHE_LINE >= 16 && P::CACHE_LINE <= 256);
        }
        let settings = UnsafeCell::new(Settings { config: Config::default_for::<P>(), topology: Topology::UNKNOWN });
        Self { platform, settings, pages: AtomicUsize::new(0), random: Random::new(0) }
    }

    /// Takes the settings, and reads the machine's shape.
    ///
    /// # Safety
    /// Nobody else uses the heap, and it has no caches.
    pub(crate) unsafe fn start(&self, config: Config) -> Result<(), Error> {
        let topology = Topology::of(&self.platform)?;
        self.random.reseed(config.harden.unwrap_or(0));
        // SAFETY: with nobody else in the heap, nothing refers to the old settings.
        unsafe { *self.settings.get() = Settings { config, topology } };
        Ok(())
    }

    #[inline(always)]
    fn settings(&self) -> &Settings {
        // SAFETY: by their invariant, they are not written while this reference lives.
        unsafe { &*self.settings.get() }
    }

    #[inline(always)]
    pub(crate) fn config(&self) -> &Config {
        &self.settings().config
    }

    #[inline(always)]
    pub(crate) fn topology(&self) -> &Topology {
        &self.settings().topology
    }

    /// Runs `f` with interrupts masked. It must not be called from inside another such closure.
    #[inline(always)]
    pub(crate) fn masked<T>(&self, f: impl FnOnce(Cpu<P>) -> T) -> T {
        Cpu::masked(&self.platform, f)
    }

    /// Runs `f` under a lock, from a context that has not masked interrupts.
    #[inline(always)]
    pub(crate) fn locked<S, T>(&self, lock: &Lock<S>, f: impl FnOnce(&mut S) -> T) -> T {
        self.masked(
            #[inline(always)]
            |cpu| f(&mut lock.lock(cpu)),
        )
    }

    /// The proof that other CPUs can be called on, unless the caller may not wait for them.
    pub(crate) fn all_cpus(&self) -> Result<AllCpus, Error> {
        AllCpus::by_calling(&self.platform)
    }

    /// Runs `f` as CPU `id`.
    pub(crate) fn as_cpu(&self, id: usize, all: AllCpus, f: impl FnMut(Cpu<P>) + Send) {
        all.run_as(&self.platform, id, f);
    }

    /// What `ask` says on each CPU in turn.
    pub(crate) fn ask_each_cpu<T: Send>(
        &self,
        all: AllCpus,
        ask: impl Fn(Cpu<P>) -> T + Sync,
    ) -> impl Iterator<Item = T> {
        (0..self.topology().cpus).filter_map(move |id| {
            let mut answer = None;
            self.as_cpu(id, all, |cpu| answer = Some(ask(cpu)));
            answer
        })
    }

    #[inline(always)]
    fn has_one_node(&self) -> bool {
        !keeps::<P>(Extras::NUMA) || self.topology().nodes == 1
    }

    /// All other nodes, from the nearest to `node` on.
    #[inline]
    pub(crate) fn around(&self, node: NodeId) -> impl Iterator<Item = NodeId> + Clone {
        self.topology().around(node).take_while(|_| keeps::<P>(Extras::NUMA))
    }

    /// The node that a CPU takes its memory from.
    #[inline]
    pub(crate) fn home(&self, cpu: Cpu<P>) -> NodeId {
        if self.has_one_node() { NodeId::default() } else { self.home_of(cpu.id()) }
    }

    #[inline]
    pub(crate) fn home_of(&self, cpu: usize) -> NodeId {
        self.topology().home(self.platform.node_of(cpu))
    }

    /// Whether a slab is on the node that a CPU takes its memory from.
    #[inline(always)]
    pub(crate) fn is_local(&self, cpu: Cpu<P>, slab: &impl View) -> bool {
        self.has_one_node() || self.home_of(cpu.id()) == slab.node()
    }

    #[inline(always)]
    pub(crate) fn is_home(&self, cpu: Cpu<P>, node: NodeId) -> bool {
        self.has_one_node() || self.home_of(cpu.id()) == node
    }

    /// The calling CPU's home. Interrupts are not masked, so the caller may soon be elsewhere.
    #[inline]
    pub(crate) fn local_node(&self) -> NodeId {
        if self.has_one_node() { NodeId::default() } else { self.masked(|cpu| self.home_of(cpu.id())) }
    }

    pub(crate) fn pages_held(&self) -> usize {
        self.pages.get()
    }

    /// How many pages the platform has by now, free or not.
    pub(crate) fn pages_in_all(&self) -> usize {
        self.masked(|_| (0..self.topology().nodes).map(|node| self.platform.node_pages(node)).sum())
    }

    /// Stops counting the pages that are still held, and returns how many they are.
    pub(crate) fn forget_pages(&self) -> usize {
        self.pages.swap(0, Relaxed)
    }

    /// The descriptor of the page around an address.
    ///
    /// # Safety
    /// The platform contains the address.
    #[inline(always)]
    pub(crate) unsafe fn page(&self, address: usize) -> &'static Page {
        // SAFETY: `Pages` promises a descriptor that never moves, and every field of ours is atomic.
        unsafe { self.platform.descriptor(address).cast().as_ref() }
    }

    /// The descriptor of the page around any address, if it has one.
    pub(crate) fn try_page(&self, address: usize) -> Option<&'static Page> {
        // SAFETY: the platform has just said that it contains the address.
        self.platform.contains(address).then(|| unsafe { self.page(address) })
    }

    /// The descriptor of the page that a slot starts in.
    #[inline(always)]
    pub(crate) fn page_of(&self, slot: SlotRef) -> &'static Page {
        // SAFETY: a slot lies in a page that the platform gave.
        unsafe { self.page(slot.address()) }
    }

    #[inline(always)]
    pub(crate) fn node_of(&self, slot: &Slot) -> NodeId {
        self.page_of(slot.borrow()).node()
    }

    /// The first page of the slab around any address. Unless something keeps that slab, the answer
    /// may be stale.
    pub(crate) fn try_slab_of(&self, address: usize) -> Option<&'static Page> {
        let page = self.try_page(address)?;
        if page.order() == 0 { Some(page) } else { self.try_page(address & page.bytes::<P>().wrapping_neg()) }
    }

    /// The slab around an address, and the address of its first slot or first byte.
    ///
    /// # Safety
    /// The address is in a slab that `V` is the view of, and that stays meanwhile.
    #[doc(alias = "virt_to_slab")]
    #[inline(always)]
    pub(crate) unsafe fn slab_of<V: View>(&self, address: usize) -> (&'static V, usize) {
        // SAFETY: each page of a slab leads to the first. If the first slot is not in the first
        // page, no address of that page is an object's.
        unsafe {
            let start = self.page(address).first_slot();
            (self.page(start).view(), start)
        }
    }

    /// The descriptors of the 2^`order` pages from `base` on.
    ///
    /// # Safety
    /// The platform contains them all.
    #[inline(always)]
    unsafe fn block_pages(&self, base: usize, order: u8) -> impl Iterator<Item = &'static Page> {
        let first = base / P::PAGE_SIZE;
        // SAFETY: the pages exist, so no address overflows. Knowing that, the compiler can step
        // through an array of descriptors.
        (first..first + (1 << order)).map(|frame| unsafe { self.page(frame.unchecked_mul(P::PAGE_SIZE)) })
    }

    /// Takes 2^`order` pages from the platform, and returns their address.
    #[inline(always)]
    pub(crate) fn take_pages(&self, order: u8, dma: bool, source: Source) -> Option<NonZeroUsize> {
        let block = self.masked(
            #[inline(always)]
            |cpu| self.platform.alloc_pages(order, source.request(cpu.id(), dma)),
        )?;
        debug_assert!(block.addr().get().is_multiple_of(P::PAGE_SIZE << order), "a block must be aligned to its size");
        self.pages.fetch_add(1 << order, Relaxed);
        Some(block.expose_provenance())
    }

    /// # Safety
    /// The block came from [`take_pages`](Self::take_pages) with this order, and is not in use.
    #[inline(always)]
    pub(crate) unsafe fn give_pages(&self, base: usize, order: u8) {
        self.pages.fetch_sub(1 << order, Relaxed);
        self.masked(
            // SAFETY: `take_pages` had the block from the platform, which gives no null pointer.
            #[inline(always)]
            |cpu| unsafe { self.platform.free_pages(pointer(NonZeroUsize::new_unchecked(base)), order, cpu.id()) },
        );
    }

    /// Takes more than a block of the top order.
    pub(crate) fn take_run(&self, layout: Layout, dma: bool, source: Source) -> Option<NonZeroUsize> {
        let run = self.masked(|cpu| self.platform.alloc_run(layout, source.request(cpu.id(), dma)))?;
        self.pages.fetch_add(layout.size() / P::PAGE_SIZE, Relaxed);
        Some(run.expose_provenance())
    }

    /// # Safety
    /// The run came from [`take_run`](Self::take_run) with this size, and is not in use.
    pub(crate) unsafe fn give_run(&self, run: NonZeroUsize, size: usize) {
        self.pages.fetch_sub(size / P::PAGE_SIZE, Relaxed);
        // SAFETY: `take_run` had the run from the platform.
        self.masked(|_| unsafe { self.platform.free_run(pointer(run), size) });
    }

    /// Takes any whole number of pages.
    pub(crate) fn take_exact(&self, layout: Layout, dma: bool, source: Source) -> Option<NonZeroUsize> {
        let run = self.masked(|cpu| self.platform.alloc_exact(layout, source.request(cpu.id(), dma)))?;
        self.pages.fetch_add(layout.size() / P::PAGE_SIZE, Relaxed);
        Some(run.expose_provenance())
    }

    /// Gives a run another size where it is, and returns whether it could. A size of 0 gives it back.
    ///
    /// # Safety
    /// The run came from [`take_exact`](Self::take_exact), and has `size` bytes by now. Those that it
    /// loses are not in use.
    pub(crate) unsafe fn resize_exact(&self, run: NonZeroUsize, size: usize, new_size: usize, dma: bool) -> bool {
        // SAFETY: `take_exact` had the run from the platform.
        let is_done = self.masked(|cpu| unsafe {
            if new_size == 0 {
                self.platform.free_exact(pointer(run), size);
                return true;
            }
            let request = Source::on(self.page(run.get()).node()).request(cpu.id(), dma);
            self.platform.resize_exact(pointer(run), size, new_size, request)
        });
        if is_done {
            self.pages.fetch_add((new_size / P::PAGE_SIZE).wrapping_sub(size / P::PAGE_SIZE), Relaxed);
        }
        is_done
    }

    /// Takes pages for a slab, and marks each as `owner`'s.
    ///
    /// # Safety
    /// `owner` is the address of a cache, which outlives the slab.
    #[doc(alias("kmem_getpages", "alloc_slab_page"))]
    #[inline(always)]
    pub(crate) unsafe fn take_slab<V: View>(
        &self,
        owner: usize,
        order: u8,
        dma: bool,
        source: Source,
    ) -> Option<NewSlab<'_, P, V>> {
        let base = self.take_pages(order, dma, source)?.get();
        // SAFETY: the pages have just been allocated, so they are ours to put to any use.
        let slab: &V = unsafe {
            self.block_pages(base, order).for_each(|page| page.mark(owner, base, order, source.node));
            self.page(base).view()
        };
        slab.page().set_reserve(source.is_reserve());
        Some(NewSlab { slab, base, order, machine: self })
    }

    /// Gives a slab's pages back.
    ///
    /// # Safety
    /// The slab came from [`take_slab`](Self::take_slab), is on no list, and has nothing in use.
    #[doc(alias = "kmem_freepages")]
    #[inline(always)]
    pub(crate) unsafe fn give_slab(&self, slab: &impl View) {
        let order = slab.order();
        let base = slab.first_slot() & (P::PAGE_SIZE << order).wrapping_neg();
        // SAFETY: `take_slab` marked the first page with the block's address and order.
        unsafe {
            self.block_pages(base, order).for_each(Page::disown);
            self.give_pages(base, order);
        }
    }
}

/// Pages that have just been taken for a slab. Unless they are [kept](Self::keep), they go back:
/// that is the way out of a failure, or of a constructor that panics.
///
/// Invariant: the slab is on no list, and nobody else knows of it or has any of its slots.
pub(crate) struct NewSlab<'m, P: Platform, V: View> {
    slab: &'static V,
    base: usize,
    order: u8,
    machine: &'m Machine<P>,
}

impl<P: Platform, V: View> NewSlab<'_, P, V> {
    /// Leaves so many bytes unused in front of the first slot, and returns the address of that.
    #[inline(always)]
    pub(crate) fn skip(&self, bytes: usize) -> usize {
        let first = self.base + bytes % (P::PAGE_SIZE << self.order);
        self.page().set_first_slot(first);
        first
    }

    #[inline(always)]
    pub(crate) fn keep(self) -> Unlisted<V> {
        Unlisted(ManuallyDrop::new(self).slab)
    }
}

impl<P: Platform, V: View> Deref for NewSlab<'_, P, V> {
    type Target = V;

    #[inline(always)]
    fn deref(&self) -> &V {
        self.slab
    }
}

impl<P: Platform, V: View> Drop for NewSlab<'_, P, V> {
    fn drop(&mut self) {
        // SAFETY: by the invariant, nothing in the slab is in use.
        unsafe { self.machine.give_slab(self.slab) }
    }
}

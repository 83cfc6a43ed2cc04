//! The platform as a heap uses it: CPUs that come with their proofs, nodes, and page descriptors.

use core::cell::UnsafeCell;

use super::cpu::{AllCpus, Cpu};
use super::gauge::Gauge;
use super::lock::Lock;
use super::page::{Page, View};
use super::random::Random;
use super::slot::{Slot, SlotRef};
use super::topology::{NodeId, Topology};
use crate::api::config::Config;
use crate::api::error::Error;
use crate::api::flags::Extras;
use crate::api::platform::{Platform, keeps};
use crate::api::step::Step;
use crate::api::unwind::no_unwind;

struct Settings {
    config: Config,
    topology: Topology,
}

pub(crate) struct Machine<P> {
    pub(crate) platform: P,
    /// Invariant: they are written only by `start`, while nothing else refers to them.
    settings: UnsafeCell<Settings>,
    pub(crate) gauge: Gauge,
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
        Self { platform, settings, gauge: Gauge::new(), random: Random::new(0) }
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

    #[inline]
    fn settings(&self) -> &Settings {
        // SAFETY: by their invariant, they are not written while this reference lives.
        unsafe { &*self.settings.get() }
    }

    #[inline]
    pub(crate) fn config(&self) -> &Config {
        &self.settings().config
    }

    #[inline]
    pub(crate) fn topology(&self) -> &Topology {
        &self.settings().topology
    }

    /// Tells the observer of a step. That may come in the middle of any work, so it must not unwind.
    #[cold]
    pub(crate) fn tell(&self, step: impl Into<Option<Step>>) {
        if let Some(step) = step.into() {
            no_unwind(|| self.config().observer.step(step));
        }
    }

    /// Runs `f` with interrupts masked. It must not be called from inside another such closure.
    #[inline(always)]
    pub(crate) fn masked<T>(&self, f: impl FnOnce(Cpu<P>) -> T) -> T {
        self.platform.masked(
            #[inline(always)]
            move |id| f(Cpu::new(id)),
        )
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

    #[inline]
    pub(crate) fn has_one_node(&self) -> bool {
        !keeps::<P>(Extras::NUMA) || self.topology().nodes == 1
    }

    /// All other nodes, from the nearest to `node` on.
    #[inline]
    pub(crate) fn around(&self, node: NodeId) -> impl Iterator<Item = NodeId> + Clone {
        let others = if keeps::<P>(Extras::NUMA) { self.topology().around(node) } else { &[] };
        others.iter().copied()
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

    #[inline]
    pub(crate) fn is_home(&self, cpu: Cpu<P>, node: NodeId) -> bool {
        self.has_one_node() || self.home_of(cpu.id()) == node
    }

    /// The calling CPU's home. Interrupts are not masked, so the caller may soon be elsewhere.
    #[inline]
    pub(crate) fn local_node(&self) -> NodeId {
        if self.has_one_node() { NodeId::default() } else { self.masked(|cpu| self.home_of(cpu.id())) }
    }

    pub(crate) fn pages_held(&self) -> usize {
        self.gauge.held() / P::PAGE_SIZE
    }

    /// How many pages the platform has by now, free or not.
    pub(crate) fn pages_in_all(&self) -> usize {
        self.masked(|_| (0..self.topology().nodes).map(|node| self.platform.node_pages(node)).sum())
    }

    /// Whether the machine has so many pages at all. Nothing is disturbed for a request that wants more.
    pub(crate) fn could_hold(&self, pages: usize) -> bool {
        pages <= self.pages_held() || pages <= self.pages_in_all()
    }

    /// Stops counting the pages that are still held, and returns how many they are.
    pub(crate) fn forget_pages(&self) -> usize {
        self.gauge.reset() / P::PAGE_SIZE
    }

    /// The descriptor of the page around an address.
    #[inline]
    pub(crate) fn page(&self, InPage(address): InPage) -> &'static Page {
        // SAFETY: by the invariant of `InPage` the platform contains the address. `Pages` promises a
        // descriptor that never moves, and every field of ours is atomic.
        unsafe { self.platform.descriptor(address).cast().as_ref() }
    }

    /// The descriptor of the page around any address, if it has one. Unless something keeps that page,
    /// the caller must hold a [`look`](Self::look) for as long as it uses the descriptor.
    pub(crate) fn try_page(&self, address: usize) -> Option<&'static Page> {
        self.platform.contains(address).then(|| self.page(InPage(address)))
    }

    /// The descriptor of the page that a slot starts in.
    #[inline]
    pub(crate) fn page_of(&self, slot: SlotRef) -> &'static Page {
        self.page(InPage(slot.address()))
    }

    #[inline]
    pub(crate) fn node_of(&self, slot: &Slot) -> NodeId {
        self.page_of(slot.borrow()).node()
    }

    /// The first page of the slab around any address. Unless something keeps that slab, the answer
    /// may be stale.
    pub(crate) fn try_slab_of(&self, address: usize) -> Option<&'static Page> {
        let page = self.try_page(address)?;
        if page.order() == 0 { Some(page) } else { self.try_page(address & page.bytes::<P>().wrapping_neg()) }
    }

    /// A slot's slab, and the address of that slab's first slot or first byte.
    #[doc(alias = "virt_to_slab")]
    #[inline]
    pub(crate) fn slab_of<V: View>(&self, slot: SlotRef) -> (&'static V, usize) {
        // Each later page leads to the first. If the first slot is not in the first page, no slot is.
        let start = self.page_of(slot).first_slot();
        (self.page(InPage(start)).view(), start)
    }
}

/// An address that has a page descriptor.
///
/// Invariant: the platform [contains](crate::Pages::contains) it.
#[derive(Clone, Copy)]
pub(crate) struct InPage(pub(super) usize);

impl InPage {
    /// # Safety
    /// The invariant holds.
    #[inline]
    pub(crate) unsafe fn new(address: usize) -> Self {
        Self(address)
    }
}

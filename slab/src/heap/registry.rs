//! The list of caches, their names, and how long a descriptor lives.
//!
//! The registry's lock is held only for moments, so a walk cannot rely on it. Instead each name and each
//! handle *pins* its cache, which keeps the cache on the list. Destroying a cache takes its name away,
//! and it is released when the last pin has gone. A name and its pin come and go under one lock, so
//! however a call is cut short, no name is left that leads to a released cache.
//!
//! A walk may be part of an allocation, which must run no destructor. So if its pin is the last, it leaves
//! the cache as an *orphan*, for the next shrink, reap or destroy to release. Until a destroyed cache is
//! released, those who look at the heap pass it by, but those who take memory back do not.
//!
//! Lock order: the registry's, then a cache's labels, then a label's name.

use core::iter;
use core::mem::ManuallyDrop;
use core::ops::Deref;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use super::state::{AnyCache, AnyHeap, Entry, Label, Registry};
use crate::api::flags::CacheFlags;
use crate::api::platform::Platform;
use crate::api::spec::{NAME_MAX, Name};
use crate::backend::hooks::Hooks;
use crate::raw::cell::{Link, PlainAccess};
use crate::raw::cpu::Cpu;
use crate::raw::index::IndexNode;
use crate::raw::list::{Links, Listed, Unlisted};
use crate::raw::lock::{Guard, Lock};

impl<P: Platform> Label<P> {
    pub(super) fn new(name: Name) -> Self {
        Self { name: Lock::new(name), cache: Link::none(), links: Links::default(), by_name: IndexNode::default() }
    }
}

impl<P: Platform> Entry<P> {
    pub(super) fn new(name: Name) -> Self {
        Self {
            own_label: Label::new(name),
            labels: Lock::default(),
            pins: AtomicUsize::new(0),
            is_being_destroyed: AtomicBool::new(false),
            was_refused: AtomicBool::new(false),
            links: Links::default(),
            next_orphan: Link::none(),
            by_address: IndexNode::default(),
            by_shape: IndexNode::default(),
        }
    }
}

/// Adds a pin or takes one away, and returns how many there then are. Safe code can forget any number
/// of handles, so a count that reaches its limit stays there, and the cache with it.
fn count_pin(pins: &AtomicUsize, change: isize) -> usize {
    if pins.get() < usize::MAX {
        pins.set(pins.get().wrapping_add_signed(change));
    }
    pins.get()
}

/// A handle that keeps a cache on the list. If it is the last when it is dropped, the cache becomes an
/// orphan. It has nothing to do with `core::pin`.
///
/// Invariant: one of the cache's pins is this one's. It is no reference, because one that is passed to a
/// function must stay good until that returns, and after `drop(pin)` the descriptor may be freed.
pub(crate) struct Pin<P: Platform>(NonNull<AnyCache<P>>);

// SAFETY: a pin stands for a shared reference to a cache, which is `Sync`.
unsafe impl<P: Platform> Send for Pin<P> {}
// SAFETY: a shared pin gives only that reference, and clones under the registry's lock.
unsafe impl<P: Platform> Sync for Pin<P> {}

impl<P: Platform> Pin<P> {
    /// The cache, for the registry to link to. Its links go before the descriptor does.
    #[inline]
    pub(super) fn descriptor(&self) -> &'static AnyCache<P> {
        // SAFETY: by the invariant the cache is pinned, and so is not released.
        unsafe { self.0.as_ref() }
    }

    /// Gives the pin up. If it was the last, this returns the address of the cache, which nobody else
    /// uses or can find.
    pub(super) fn into_unpinned(self) -> Option<usize> {
        // The closure borrows the pin and not the cache, which another CPU may free once the lock is dropped.
        let pin = ManuallyDrop::new(self);
        let address = pin.address();
        pin.heap.with_registry(|_| count_pin(&pin.entry.pins, -1) == 0).then_some(address)
    }
}

impl<P: Platform> Drop for Pin<P> {
    #[inline(never)]
    fn drop(&mut self) {
        self.heap.with_registry(|registry| {
            if count_pin(&self.entry.pins, -1) == 0 {
                registry.add_orphan(self.descriptor());
            }
        });
    }
}

impl<P: Platform> Clone for Pin<P> {
    fn clone(&self) -> Self {
        self.heap.with_registry(|_| count_pin(&self.entry.pins, 1));
        Self(self.0)
    }
}

impl<P: Platform> Deref for Pin<P> {
    type Target = AnyCache<P>;

    #[inline]
    fn deref(&self) -> &AnyCache<P> {
        self.descriptor()
    }
}

/// The FNV-1a hash.
fn key_of(name: &str) -> u64 {
    name.bytes().fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

/// The registry, while its lock is held.
pub(super) struct Locked<'a, P: Platform> {
    pub(super) state: Guard<'a, Registry<P>>,
    cpu: Cpu<'a, P>,
}

impl<P: Platform> Locked<'_, P> {
    /// Pins a cache, unless it has no pin left and so is to be released.
    pub(super) fn pin(&self, cache: &AnyCache<P>) -> Option<Pin<P>> {
        (cache.entry.pins.get() > 0).then(|| {
            count_pin(&cache.entry.pins, 1);
            Pin(NonNull::from(cache))
        })
    }

    /// Pins a cache that has lost its last pin, until somebody has the time to release it.
    pub(super) fn add_orphan(&mut self, cache: &'static AnyCache<P>) {
        count_pin(&cache.entry.pins, 1);
        cache.entry.next_orphan.set(self.state.orphans.replace(cache));
    }

    /// Hands the pin of an orphan over.
    pub(super) fn take_orphan(&mut self) -> Option<Pin<P>> {
        let cache = self.state.orphans?;
        self.state.orphans = cache.entry.next_orphan.get();
        Some(Pin(NonNull::from(cache)))
    }

    /// The newest first.
    pub(super) fn listed(&self) -> impl Iterator<Item = &'static AnyCache<P>> {
        self.state.caches.iter().map(Listed::get)
    }

    pub(super) fn called(&self, name: &str) -> Option<&'static AnyCache<P>> {
        self.state.by_name.find(key_of(name)).find(|label| *label.name.lock(self.cpu) == name)?.cache.get()
    }

    /// The cache whose descriptor is at `address`.
    fn at(&self, address: usize) -> Option<&'static AnyCache<P>> {
        self.state.by_address.find(address as u64).find(|cache| cache.address() == address)
    }

    /// The caches of this shape that a new one may be merged with.
    pub(super) fn shaped(&self, shape: u64) -> impl Iterator<Item = &'static AnyCache<P>> {
        self.state.by_shape.find(shape).filter(|cache| self.takes_aliases(cache))
    }

    pub(super) fn takes_aliases(&self, cache: &AnyCache<P>) -> bool {
        self.is_named(cache) && !cache.entry.is_being_destroyed.get()
    }

    pub(super) fn names_of(&self, cache: &AnyCache<P>) -> usize {
        cache.entry.labels.lock(self.cpu).len()
    }

    fn is_named(&self, cache: &AnyCache<P>) -> bool {
        self.names_of(cache) > 0
    }

    /// Puts a new cache on the list, under its own name or else under one that is made from it.
    pub(super) fn enlist(&mut self, cache: Unlisted<AnyCache<P>>, shape: Option<u64>) {
        let listed = cache.get();
        let heap = listed.heap;
        listed.owner.hooks.switch(Hooks::STEPS, heap.hooks.all().contains(Hooks::STEPS));
        listed.owner.hooks.switch(Hooks::FAIL, self.state.fails_new_caches && heap.may_fail(listed.flags()));
        self.state.caches.push_front(cache);
        self.state.by_address.insert(listed.address() as u64, &listed.entry.by_address, listed);
        shape.into_iter().for_each(|shape| self.state.by_shape.insert(shape, &listed.entry.by_shape, listed));
        self.give_own_name(listed);
    }

    /// Gives a cache that has no name its own. If another has taken that, a number is added.
    pub(super) fn give_own_name(&mut self, cache: &'static AnyCache<P>) {
        if self.is_named(cache) {
            return;
        }
        let label = &cache.entry.own_label;
        self.make_unique(label);
        // SAFETY: the label is on its cache's list or on none, and that list is empty.
        self.add_label(cache, unsafe { Unlisted::claim(label) });
    }

    fn make_unique(&self, label: &Label<P>) {
        let name = *label.name.lock(self.cpu);
        let stem = name.get(..name.floor_char_boundary(NAME_MAX - 10)).unwrap_or_default();
        let numbered = (2..).map(|number| Name::made_of(&[stem, "~", &Name::number(number)]));
        let unique = iter::once(name).chain(numbered).find(|name| self.called(name).is_none());
        *label.name.lock(self.cpu) = unique.unwrap_or(name);
    }

    pub(super) fn add_label(&mut self, cache: &'static AnyCache<P>, label: Unlisted<Label<P>>) {
        let listed = label.get();
        listed.cache.set(Some(cache));
        count_pin(&cache.entry.pins, 1);
        let key = key_of(&listed.name.lock(self.cpu));
        self.state.by_name.insert(key, &listed.by_name, listed);
        cache.entry.labels.lock(self.cpu).push_back(label);
    }

    /// Takes a name away from a cache that the caller has pinned, or is closing. If it is the last, the
    /// cache still goes by it in reports.
    pub(super) fn remove_label(&mut self, label: &Label<P>) {
        let Some(label) = self.state.by_name.remove(&label.by_name) else { return };
        let Some(cache) = label.cache.get() else { return };
        count_pin(&cache.entry.pins, -1);
        let mut labels = cache.entry.labels.lock(self.cpu);
        // SAFETY: `add_label` puts a label on its cache's list and in `by_name` together.
        _ = unsafe { labels.remove(label) };
        if labels.len() == 0 {
            let name = *label.name.lock(self.cpu);
            *cache.entry.own_label.name.lock(self.cpu) = name;
        }
    }

    /// Takes a cache off the list if it is on it, with its own name if it still has that.
    pub(super) fn delist(&mut self, cache: &AnyCache<P>) {
        let Some(cache) = self.state.by_address.remove(&cache.entry.by_address) else { return };
        self.remove_label(&cache.entry.own_label);
        self.state.by_shape.remove(&cache.entry.by_shape);
        // SAFETY: `enlist` puts a cache on the list and in `by_address` together.
        _ = unsafe { self.state.caches.remove(cache) };
    }
}

impl<P: Platform> AnyHeap<P> {
    /// The cache that has this name or alias.
    #[inline(never)]
    pub(crate) fn cache_called(&self, name: &str) -> Option<Pin<P>> {
        self.with_registry(|registry| registry.pin(registry.called(name)?))
    }

    /// Every cache that has a name, the newest first. Caches may come and go during the walk.
    pub(crate) fn caches(&self) -> impl Iterator<Item = Pin<P>> {
        self.listed_caches().filter(|cache| cache.refcount() > 0)
    }

    /// Those, and the ones that have been destroyed but not yet released. Interrupts are let in after each.
    pub(super) fn listed_caches(&self) -> impl Iterator<Item = Pin<P>> {
        iter::successors(self.cache_after(None), |last| self.cache_after(Some(last)))
    }

    /// One step of that walk.
    #[inline(never)]
    pub(crate) fn cache_after(&self, last: Option<&Pin<P>>) -> Option<Pin<P>> {
        self.with_registry(|registry| {
            // SAFETY: a pinned cache is on the list, whose lock we hold.
            let last = last.map(|last| unsafe { Listed::claim(last.descriptor()) });
            let first = last.map_or(registry.state.caches.first(), Listed::next)?;
            first.and_later().map(Listed::get).find_map(|cache| registry.pin(cache))
        })
    }

    /// Whether failures that are injected into all caches befall one. If any is marked, the rest are spared.
    pub(super) fn may_fail(&self, flags: CacheFlags) -> bool {
        flags.contains(CacheFlags::FAILSLAB) || !self.config().debug_for_any().contains(CacheFlags::FAILSLAB)
    }

    /// The cache whose descriptor is at `address`, if there is one.
    #[inline(never)]
    pub(super) fn cache_at(&self, address: usize) -> Option<Pin<P>> {
        self.with_registry(|registry| registry.pin(registry.at(address)?))
    }

    pub(super) fn with_registry<T>(&self, f: impl FnOnce(&mut Locked<P>) -> T) -> T {
        self.machine.masked(|cpu| f(&mut Locked { state: self.slab_caches.lock(cpu), cpu }))
    }
}

impl<P: Platform> AnyCache<P> {
    /// One of the cache's names, counting from the oldest.
    #[inline(never)]
    pub(crate) fn nth_name(&self, n: usize) -> Option<Name> {
        self.heap.machine.masked(|cpu| self.entry.labels.lock(cpu).iter().nth(n).map(|label| *label.name.lock(cpu)))
    }

    /// The oldest of them. A cache that is not yet on the list, or has been destroyed, goes by its own.
    #[inline(never)]
    pub(crate) fn name(&self) -> Name {
        self.nth_name(0).unwrap_or_else(|| self.heap.machine.locked(&self.entry.own_label.name, |name| *name))
    }

    /// How many names the cache has.
    #[inline(never)]
    pub(crate) fn refcount(&self) -> usize {
        self.heap.machine.locked(&self.entry.labels, |labels| labels.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forgotten_handles_never_wrap_the_count_round_to_a_last_one() {
        let pins = AtomicUsize::new(usize::MAX - 1);
        assert_eq!([1, 1, -1].map(|change| count_pin(&pins, change)), [usize::MAX; 3]);
    }
}

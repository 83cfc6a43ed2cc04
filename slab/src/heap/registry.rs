//! The list of caches, their names, and how long a descriptor lives.
//!
//! The registry's lock is held only for moments, so a walk cannot rely on it. Instead every handle
//! *pins* its cache, which keeps the cache on the list. Destroying a cache takes its name away,
//! and whoever drops the last pin releases it.
//!
//! Lock order: the registry's, then a cache's labels, then a label's name.

use core::iter;

use super::Heap;
use super::cache::KmemCache;
use super::handles::{CacheRef, Pins, Unpinned};
use crate::api::platform::Platform;
use crate::api::spec::{NAME_MAX, Name};
use crate::backend::contract::Backend;
use crate::backend::hooks::Hooks;
use crate::raw::cell::Link;
use crate::raw::cpu::Cpu;
use crate::raw::index::{Index, IndexNode};
use crate::raw::list::{Linked, Links, List, Listed, Unlisted};
use crate::raw::lock::{Guard, Lock};

pub(super) struct Registry<P: Platform, B: Backend> {
    /// The newest first.
    caches: List<KmemCache<P, B>>,
    by_name: Index<Label<P, B>>,
    by_address: Index<KmemCache<P, B>>,
    /// Those that others may be merged with.
    by_shape: Index<KmemCache<P, B>>,
    /// How many caches have been planned.
    pub(super) planned: u64,
    /// Whether a new cache has to be at full speed, since `init_late` may have passed it by.
    pub(super) is_late: bool,
    pub(super) fails_new_caches: bool,
    /// It is set before a user's first cache is made.
    pub(super) naming: Option<&'static Naming<P, B>>,
}

/// What only a heap with users' caches needs, since kmalloc's have names that differ and are never
/// destroyed. A program that makes no cache does not refer to this code, and so does not link it.
pub(super) struct Naming<P: Platform, B: Backend> {
    make_unique: fn(&Locked<P, B>, &Label<P, B>),
    /// [`Unpinned::release`].
    pub(super) release_unpinned: fn(Unpinned<P, B>),
}

impl<P: Platform, B: Backend> Naming<P, B> {
    pub(super) const CODE: &'static Self =
        &Self { make_unique: |registry, label| registry.make_unique(label), release_unpinned: Unpinned::release };
}

/// One of a cache's names. The first lies in its descriptor, and its aliases in kmalloc's memory.
pub(super) struct Label<P: Platform, B: Backend> {
    pub(super) name: Lock<Name>,
    /// The cache that it names.
    cache: Link<KmemCache<P, B>>,
    links: Links<Self>,
    by_name: IndexNode<Self>,
}

/// What the registry keeps in each cache. It changes only under the registry's lock.
pub(super) struct Entry<P: Platform, B: Backend> {
    pub(super) own_label: Label<P, B>,
    /// The oldest first. There are none once the cache has been destroyed.
    labels: Lock<List<Label<P, B>>>,
    pub(super) pins: Pins,
    links: Links<KmemCache<P, B>>,
    by_address: IndexNode<KmemCache<P, B>>,
    by_shape: IndexNode<KmemCache<P, B>>,
}

impl<P: Platform, B: Backend> Linked for KmemCache<P, B> {
    fn links(&self) -> &Links<Self> {
        &self.entry.links
    }
}

impl<P: Platform, B: Backend> Linked for Label<P, B> {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

impl<P: Platform, B: Backend> Label<P, B> {
    pub(super) fn new(name: Name) -> Self {
        Self { name: Lock::new(name), cache: Link::none(), links: Links::default(), by_name: IndexNode::default() }
    }
}

impl<P: Platform, B: Backend> Entry<P, B> {
    pub(super) fn new(name: Name) -> Self {
        Self {
            own_label: Label::new(name),
            labels: Lock::default(),
            pins: Pins::creators(),
            links: Links::default(),
            by_address: IndexNode::default(),
            by_shape: IndexNode::default(),
        }
    }
}

impl<P: Platform, B: Backend> Registry<P, B> {
    pub(super) const fn new() -> Self {
        Self {
            caches: List::EMPTY,
            by_name: Index::new(),
            by_address: Index::new(),
            by_shape: Index::new(),
            planned: 0,
            is_late: false,
            fails_new_caches: false,
            naming: None,
        }
    }

    /// Forgets all but how many caches there have been.
    pub(super) fn restart(&mut self) {
        *self = Self { planned: self.planned, ..Self::new() };
    }
}

/// The FNV-1a hash.
fn key_of(name: &str) -> u64 {
    name.bytes().fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

/// The registry, while its lock is held.
pub(super) struct Locked<'a, P: Platform, B: Backend> {
    pub(super) state: Guard<'a, Registry<P, B>>,
    cpu: Cpu<'a, P>,
}

impl<P: Platform, B: Backend> Locked<'_, P, B> {
    /// The newest first.
    pub(super) fn caches(&self) -> impl Iterator<Item = &'static KmemCache<P, B>> {
        self.state.caches.iter().map(Listed::get)
    }

    pub(super) fn called(&self, name: &str) -> Option<&'static KmemCache<P, B>> {
        self.state.by_name.find(key_of(name)).find(|label| *label.name.lock(self.cpu) == name)?.cache.get()
    }

    /// The cache whose descriptor is at `address`.
    fn at(&self, address: usize) -> Option<&'static KmemCache<P, B>> {
        self.state.by_address.find(address as u64).find(|cache| cache.address() == address)
    }

    /// The named caches that have this [shape](super::plan::Blueprint::shape).
    pub(super) fn shaped(&self, shape: u64) -> impl Iterator<Item = &'static KmemCache<P, B>> {
        self.state.by_shape.find(shape).filter(|cache| self.is_named(cache))
    }

    pub(super) fn is_named(&self, cache: &KmemCache<P, B>) -> bool {
        cache.entry.labels.lock(self.cpu).len() > 0
    }

    /// Puts a new cache on the list, under its own name or else under one that is made from it.
    pub(super) fn enter(&mut self, cache: Unlisted<KmemCache<P, B>>, shape: Option<u64>) {
        let listed = cache.get();
        let heap = listed.heap;
        listed.owner.hooks.switch_steps(heap.hooks.has(Hooks::STEPS));
        listed.owner.hooks.switch_failures(self.state.fails_new_caches && heap.may_fail(listed.flags()));
        self.state.caches.push_front(cache);
        self.state.by_address.insert(listed.address() as u64, &listed.entry.by_address, listed);
        shape.into_iter().for_each(|shape| self.state.by_shape.insert(shape, &listed.entry.by_shape, listed));
        self.give_own_name(listed);
    }

    /// Gives a cache that has no name its own. If another has taken that, a number is added.
    pub(super) fn give_own_name(&mut self, cache: &'static KmemCache<P, B>) {
        if self.is_named(cache) {
            return;
        }
        let label = &cache.entry.own_label;
        if let Some(naming) = self.state.naming {
            (naming.make_unique)(self, label);
        }
        // SAFETY: the label is on its cache's list or on none, and that list is empty.
        self.add_label(cache, unsafe { Unlisted::claim(label) });
    }

    fn make_unique(&self, label: &Label<P, B>) {
        let name = *label.name.lock(self.cpu);
        let stem = &name[..name.floor_char_boundary(NAME_MAX - 10)];
        let numbered = (2..).map(|number| Name::made_of(&[stem, "~", &Name::number(number)]));
        let unique = iter::once(name).chain(numbered).find(|name| self.called(name).is_none());
        *label.name.lock(self.cpu) = unique.unwrap_or(name);
    }

    pub(super) fn add_label(&mut self, cache: &'static KmemCache<P, B>, label: Unlisted<Label<P, B>>) {
        let listed = label.get();
        listed.cache.set(Some(cache));
        let key = key_of(&listed.name.lock(self.cpu));
        self.state.by_name.insert(key, &listed.by_name, listed);
        cache.entry.labels.lock(self.cpu).push_back(label);
    }

    /// Takes a name away. If it is the cache's last, the cache still goes by it in reports.
    pub(super) fn remove_label(&mut self, label: &Label<P, B>) {
        let Some(label) = self.state.by_name.remove(&label.by_name) else { return };
        let Some(cache) = label.cache.get() else { return };
        let mut labels = cache.entry.labels.lock(self.cpu);
        // SAFETY: `add_label` puts a label on its cache's list and in `by_name` together.
        _ = unsafe { labels.remove(label) };
        if labels.len() == 0 {
            let name = *label.name.lock(self.cpu);
            *cache.entry.own_label.name.lock(self.cpu) = name;
        }
    }

    /// Takes a cache off the list if it is on it, with its own name if it still has that.
    pub(super) fn remove(&mut self, cache: &KmemCache<P, B>) {
        let Some(cache) = self.state.by_address.remove(&cache.entry.by_address) else { return };
        self.remove_label(&cache.entry.own_label);
        self.state.by_shape.remove(&cache.entry.by_shape);
        // SAFETY: `enter` puts a cache on the list and in `by_address` together.
        _ = unsafe { self.state.caches.remove(cache) };
    }
}

impl<P: Platform, B: Backend> Heap<P, B> {
    /// The cache that has this name or alias.
    pub fn find(&self, name: &str) -> Option<CacheRef<P, B>> {
        self.with_registry(|registry| registry.pin(registry.called(name)?))
    }

    /// Every cache, the newest first. Caches may come and go during the walk.
    #[doc(alias("slab_caches", "cache_chain"))]
    pub fn caches(&self) -> impl Iterator<Item = CacheRef<P, B>> {
        self.caches_where(|_| true)
    }

    /// Those that are `wanted`, which is asked under the registry's lock. The rest are never pinned,
    /// so the walker is never left to release one of them.
    pub(super) fn caches_where(&self, wanted: fn(&KmemCache<P, B>) -> bool) -> impl Iterator<Item = CacheRef<P, B>> {
        let after = move |last: Option<&CacheRef<P, B>>| {
            self.with_registry(|registry| {
                // SAFETY: a pinned cache is on the list, whose lock we hold.
                let last = last.map(|last| unsafe { Listed::claim(last.descriptor()) });
                let first = last.map_or(registry.state.caches.first(), Listed::next)?;
                let mut found =
                    first.and_later().map(Listed::get).filter(|cache| wanted(cache) && registry.is_named(cache));
                found.find_map(|cache| registry.pin(cache))
            })
        };
        iter::successors(after(None), move |last| after(Some(last)))
    }

    /// The cache whose descriptor is at `address`, if there is one.
    pub(super) fn cache_at(&self, address: usize) -> Option<CacheRef<P, B>> {
        self.with_registry(|registry| registry.pin(registry.at(address)?))
    }

    pub(super) fn with_registry<T>(&self, f: impl FnOnce(&mut Locked<P, B>) -> T) -> T {
        self.machine.masked(|cpu| f(&mut Locked { state: self.slab_caches.lock(cpu), cpu }))
    }
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// One of the cache's names, counting from the oldest.
    pub(crate) fn nth_name(&self, n: usize) -> Option<Name> {
        self.heap.machine.masked(|cpu| self.entry.labels.lock(cpu).iter().nth(n).map(|label| *label.name.lock(cpu)))
    }

    /// The name of a cache that is not yet on the list, or has been destroyed.
    pub(super) fn last_name(&self) -> Name {
        self.heap.machine.locked(&self.entry.own_label.name, |name| *name)
    }

    /// How many names the cache has.
    pub(crate) fn refcount(&self) -> usize {
        self.heap.machine.locked(&self.entry.labels, |labels| labels.len())
    }
}

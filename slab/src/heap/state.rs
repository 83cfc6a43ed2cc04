//! The two structures that everything else works on: a cache's descriptor, and the heap.

use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicUsize};

use spin::Once;

use super::class_room::ClassRoom;
use super::class_table::ClassTable;
use super::large_blocks::LargeBlocks;
use super::request::ZERO_SIZE;
use super::shrinkers::Shrinkers;
use crate::api::config::Config;
use crate::api::flags::CacheFlags;
use crate::api::info::{Shortage, SlabState};
use crate::api::platform::Platform;
use crate::api::spec::Name;
use crate::api::step::Event;
use crate::backend::context::{Context, Owner};
use crate::backend::contract::{BackendCache, Inspect, Need, Tend};
use crate::backend::hooks::{HookWord, Hooks};
use crate::backend::setup::{Allocator, Role};
use crate::debug::checker::Checker;
use crate::debug::inject::Injector;
use crate::debug::sampling::MaybeSampling;
use crate::debug::warnings::Limiter;
use crate::raw::cell::{Link, PlainAccess};
use crate::raw::index::{Index, IndexNode};
use crate::raw::list::{Linked, Links, List};
use crate::raw::lock::Lock;
use crate::raw::machine::Machine;
use crate::raw::memory::{address_of, at};

/// A cache of any allocator. In memory it is followed by the back end's part, by that one's state for
/// each CPU, by the counters if the heap keeps statistics, and by a link for each node.
#[repr(C)]
pub(crate) struct AnyCache<P: Platform> {
    /// First, so that a page's owner is its cache.
    pub(crate) owner: Owner<P>,
    /// The allocator's own part, such as a `SlabCache`, whose `ladder.rs` has what is called on it.
    pub(crate) backend: &'static dyn BackendCache<P>,
    pub(crate) heap: &'static AnyHeap<P>,

    // Fixed when the cache is made.
    /// The size that was asked for, and the alignment that follows from what was.
    pub(crate) need: Need,
    /// The size of a slot.
    pub(crate) size: usize,
    /// The alignment that every object has, be it by request or by its size.
    pub(crate) alignment: usize,
    pub(crate) align_asked: usize,
    pub(crate) useroffset: usize,
    pub(crate) usersize: usize,
    pub(crate) role: Role,
    pub(super) is_off_slab: bool,

    pub(crate) checker: Checker,
    pub(super) entry: Entry<P>,
}

/// Leads from a cache to the part of its back end that is [left out](BackendCache) of its descriptor.
pub(crate) type Inspector<P> = fn(&AnyCache<P>) -> &dyn Inspect<P>;

/// Likewise, to the part that only an explicit call needs.
pub(crate) type Tender<P> = fn(&AnyCache<P>) -> &dyn Tend<P>;

/// What the registry keeps in each cache. It changes only under the registry's lock.
pub(super) struct Entry<P: Platform> {
    pub(super) own_label: Label<P>,
    /// The oldest first. There are none once the cache has been destroyed.
    pub(super) labels: Lock<List<Label<P>>>,
    /// How many labels and handles keep the cache.
    pub(super) pins: AtomicUsize,
    /// Whether its last owner is counting its objects. No new cache is merged with it meanwhile.
    pub(super) is_being_destroyed: AtomicBool,
    /// Whether that owner has been told that some are left.
    pub(super) was_refused: AtomicBool,
    pub(super) links: Links<AnyCache<P>>,
    pub(super) next_orphan: Link<AnyCache<P>>,
    pub(super) by_address: IndexNode<AnyCache<P>>,
    pub(super) by_shape: IndexNode<AnyCache<P>>,
}

/// One of a cache's names. The first lies in its descriptor, and its aliases in kmalloc's memory.
pub(super) struct Label<P: Platform> {
    pub(super) name: Lock<Name>,
    /// The cache that it names.
    pub(super) cache: Link<AnyCache<P>>,
    pub(super) links: Links<Self>,
    pub(super) by_name: IndexNode<Self>,
}

impl<P: Platform> Linked for AnyCache<P> {
    fn links(&self) -> &Links<Self> {
        &self.entry.links
    }
}

impl<P: Platform> Linked for Label<P> {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

/// Every cache of a heap.
pub(super) struct Registry<P: Platform> {
    /// The newest first.
    pub(super) caches: List<AnyCache<P>>,
    pub(super) by_name: Index<Label<P>>,
    pub(super) by_address: Index<AnyCache<P>>,
    /// Those that others may be merged with.
    pub(super) by_shape: Index<AnyCache<P>>,
    /// The first of the destroyed caches that are yet to be released. This list has a pin of each.
    pub(super) orphans: Option<&'static AnyCache<P>>,
    /// How many caches have been planned.
    pub(super) planned: u64,
    /// Whether a new cache has to be at full speed, since `init_late` may have passed it by.
    pub(super) is_late: bool,
    pub(super) fails_new_caches: bool,
}

impl<P: Platform> Registry<P> {
    pub(super) const fn new() -> Self {
        Self {
            caches: List::EMPTY,
            by_name: Index::new(),
            by_address: Index::new(),
            by_shape: Index::new(),
            orphans: None,
            planned: 0,
            is_late: false,
            fails_new_caches: false,
        }
    }
}

/// A heap of any allocator.
#[repr(C)]
pub(crate) struct AnyHeap<P: Platform> {
    /// First, so that finding a cache takes the fewest instructions.
    pub(crate) kmalloc_caches: ClassTable<AnyCache<P>>,
    /// `kfree` takes addresses above this on trust. To check them, it is raised above them all.
    pub(crate) kfree_floor: AtomicUsize,
    pub(crate) machine: Machine<P>,
    /// It is set when the heap first starts.
    pub(crate) allocator: Once<Allocator<P>>,
    /// It is set when the heap is first used as one of [`AnyBackend`](crate::AnyBackend). It is no `Once`,
    /// for which a handler would wait for ever if it had interrupted that first use.
    pub(crate) inspector: Link<Inspector<P>>,
    /// A [`SlabState`].
    pub(super) slab_state: AtomicU8,
    /// Those of large blocks, and whether steps are told of. Switched under the registry's lock.
    pub(super) hooks: HookWord,
    /// Whether Rust's own allocations have been seen here, and so a logger's may be too.
    pub(crate) is_global: AtomicBool,
    /// Whether it keeps what was asked for any of kmalloc's blocks.
    pub(super) knows_layouts: AtomicBool,

    /// The cache of descriptors.
    pub(super) kmem_cache: Link<AnyCache<P>>,
    /// The cache of node structures.
    pub(super) node_cache: Link<AnyCache<P>>,
    /// Where the static descriptors and nodes are.
    pub(super) boot_area: AtomicUsize,
    /// Whether that is a block of pages, because the heap's own memory for them was too small.
    pub(super) boot_area_is_pages: AtomicBool,
    pub(super) class_room: ClassRoom,

    pub(super) slab_caches: Lock<Registry<P>>,
    pub(crate) large: LargeBlocks,
    /// Guards every page's table of charges.
    pub(super) charges: Lock<()>,
    pub(crate) shrinkers: Shrinkers,
    pub(super) injector: Injector,
    pub(crate) sampling: MaybeSampling,
    /// The last [`Mark`](crate::Mark).
    pub(crate) mark: AtomicU32,
    pub(crate) last_failure: Lock<Option<Shortage>>,
    pub(super) out_of_memory: Limiter,
    pub(super) may_not_wait: Limiter,
}

impl<P: Platform> AnyCache<P> {
    #[inline]
    pub(crate) fn hooks(&self) -> Hooks {
        self.owner.hooks.all().on::<P>()
    }

    /// The context for any call.
    pub(crate) fn context(&self) -> Context<'_, P> {
        // SAFETY: the owner is ours, and so are the hooks.
        unsafe { Context::new(&self.owner, self.hooks()) }
    }

    /// The cache that has lent a context.
    pub(super) fn of(cx: Context<'_, P>) -> &Self {
        // SAFETY: by the invariant of `Context` its owner starts a descriptor, which it borrows.
        unsafe { &*at(cx.owner().address()) }
    }

    /// Whether its slots have guards.
    #[inline]
    pub(crate) fn is_checked(&self) -> bool {
        self.owner.hooks.on_free().on::<P>().contains(Hooks::CHECKED)
    }

    #[inline]
    pub(crate) fn flags(&self) -> CacheFlags {
        self.checker.guards.flags()
    }

    #[inline]
    pub(crate) fn address(&self) -> usize {
        address_of(self)
    }
}

impl<P: Platform> AnyHeap<P> {
    pub(crate) const fn new(platform: P) -> Self {
        Self {
            kmalloc_caches: ClassTable::new(),
            kfree_floor: AtomicUsize::new(ZERO_SIZE.get()),
            machine: Machine::new(platform),
            allocator: Once::new(),
            inspector: Link::none(),
            slab_state: AtomicU8::new(SlabState::Down as u8),
            hooks: HookWord::new(Hooks::empty(), Hooks::empty()),
            is_global: AtomicBool::new(false),
            knows_layouts: AtomicBool::new(false),
            kmem_cache: Link::none(),
            node_cache: Link::none(),
            boot_area: AtomicUsize::new(0),
            boot_area_is_pages: AtomicBool::new(false),
            class_room: ClassRoom::new(),
            slab_caches: Lock::new(Registry::new()),
            large: LargeBlocks::new(),
            charges: Lock::new(()),
            shrinkers: Shrinkers::new(),
            injector: Injector::new(),
            sampling: MaybeSampling::new(),
            mark: AtomicU32::new(0),
            last_failure: Lock::new(None),
            out_of_memory: Limiter::new(),
            may_not_wait: Limiter::new(),
        }
    }

    #[inline]
    pub(crate) fn config(&self) -> &Config {
        self.machine.config()
    }

    /// The allocator of a heap that has started, or is starting.
    pub(crate) fn allocator(&self) -> &Allocator<P> {
        self.allocator.get().expect("the heap has started")
    }

    /// The class for a size. A heap that has never started has none.
    pub(crate) fn class_of(&self, size: usize) -> Option<usize> {
        self.allocator.get()?.classes.class_of(size)
    }

    /// kmalloc's cache for a block, if it is not empty and not large, and its class has been made.
    pub(crate) fn kmalloc_cache(&self, need: Need, dma: bool) -> Option<&'static AnyCache<P>> {
        self.kmalloc_caches.find(self.allocator.get()?.classes, need, dma)
    }

    pub(crate) fn slab_state(&self) -> SlabState {
        use SlabState::*;
        [Down, Partial, PartialNode, Up].get(usize::from(self.slab_state.get())).copied().unwrap_or(Full)
    }

    /// The hooks of what is no one cache's, such as a large block.
    #[inline]
    pub(super) fn own_hooks(&self) -> Hooks {
        self.hooks.all().on::<P>()
    }

    /// Tells the observer of a step that is no one cache's, if it is listening.
    #[inline]
    pub(super) fn note(&self, event: Event) {
        if self.own_hooks().contains(Hooks::STEPS) {
            self.machine.tell(event);
        }
    }
}

"""The private names of the crates that these scripts rely on, other than those of fields."""

from pathlib import Path

#: The checkout.
ROOT = Path(__file__).resolve().parents[2]

#: The kernel's statics.
HEAPS = "flagstone::memory::heaps::HEAPS"
CHOSEN_ALLOCATOR = "flagstone::memory::heaps::CHOSEN_ALLOCATOR"
IMAGE_ALLOCATOR = "flagstone::memory::heaps::IMAGE_ALLOCATOR"
ALLOCATOR = "flagstone::allocator::Allocator"
BUDDY = "flagstone::memory::pages::BUDDY"

#: Where the kernel maps all memory, and its array of page descriptors. They are constants of boot/src/layout.rs.
LINEAR, DESCRIPTORS = 0xFFFF_0000_0000_0000, 0xFFFF_0070_0000_0000

#: The buddy crate's types.
BUDDY_PAGE = "flagstone_buddy::page::Page"
BUDDY_LINKS = "flagstone_buddy::list::Links"

#: The slab crate's types that no field leads to.
PAGE = "flagstone_slab::raw::page::Page"
ALIEN = "flagstone_slab::backend::slab::alien::Alien"
SHEAF = "flagstone_slab::raw::sheaf::Header"
FREE_BLOCK = "flagstone_slab::backend::slob::blocks::Free"

#: The types that have printers of their own, and those that print as their one field.
CACHE, TYPED_CACHE = "flagstone_slab::heap::state::AnyCache", "flagstone_slab::entry::cache::KmemCache"
LINKED_NODE = "flagstone_slab::backend::linked::node::Node"
LIST, BUDDY_LIST = "flagstone_slab::raw::list::List", "flagstone_buddy::list::List"
LINKS = "flagstone_slab::raw::list::Links"
STATE = "flagstone_slab::api::info::SlabState"
NAME = "flagstone_slab::api::spec::Name"
WRAPPERS = ("core::cell::Cell", "core::cell::UnsafeCell", "core::ptr::non_null::NonNull")

#: `CacheFlags`, from the lowest bit up.
CACHE_FLAGS = (
    *("HWCACHE_ALIGN", "RECLAIM_ACCOUNT", "CACHE_DMA", "ACCOUNT", "NO_MERGE"),
    *("CONSISTENCY_CHECKS", "RED_ZONE", "POISON", "STORE_USER", "TRACE", "FAILSLAB"),
)

#: How the names of the caches that a heap makes for itself start.
OWN_CACHES = ("kmalloc", "dma-kmalloc", "kmem_cache")

#: The line that comes after slab_state has been set.
STATE_IS_SET = ("slab/src/heap/bootstrap.rs", 'format_args!("slab_state {state}')

_CACHE, _KMALLOC, _SERVE = (f"slab/src/{name}.rs" for name in ("entry/cache", "entry/kmalloc", "heap/serve"))
_GLOBAL = "slab/src/adapters/global.rs"

#: Names for breakpoints that no doc alias gives, or not as gdb needs them, and their files and functions. Those of
#: `kmem break` are methods of a cache, of which every call reaches one at least.
BREAKPOINTS = {
    "kmem_cache_init": [
        (f"slab/src/backend/{name}/mod.rs", "bootstrap") for name in ("slab", "linked", "slob", "tuned")
    ],
    # SLUB chooses the order in its ladder, and so passes `grow` by.
    "allocate_slab": [("slab/src/backend/linked/grow.rs", "grow_by")],
    "kmalloc": [(_KMALLOC, name) for name in ("kmalloc", "kmalloc_layout", "kmalloc_node")]
    + [(_GLOBAL, name) for name in ("alloc", "alloc_zeroed")],
    "kfree": [(_KMALLOC, "kfree"), (_GLOBAL, "dealloc")],
    "kmem_break_alloc": [(_CACHE, name) for name in ("alloc", "alloc_node", "alloc_bulk", "quiet_for")]
    + [(_SERVE, "serve")],
    "kmem_break_free": [(_CACHE, name) for name in ("free", "free_bulk", "try_free_quietly", "free_slowly")]
    + [(_SERVE, "take_back_identified")],
}

#: Where kmalloc goes on after it has been to one of those, and the argument that then holds the cache.
SECOND_TRIES = {(_KMALLOC, "alloc_block_slowly"): "class"}

#: Where kfree goes on, and what it calls there. If the cache has no hook, it has been to one of those by then.
SECOND_FREE = [(_CACHE, "free_slowly"), (_KMALLOC, "free_block_slowly")]

#: What `step` passes through: other crates, these functions wherever they are, and those of these files.
OTHER_CRATES = "core|alloc|spin|lock_api|bitflags|arrayvec|log|compiler_builtins"
ANYWHERE = "deref|deref_mut"
_ALL = "[a-z_0-9]+"
_RAW = ("cell", "cpu", "lock", "memory", "own_block", "page", "per_cpu", "per_node", "random", "slot", "topology")
PLUMBING = {
    **{f"slab/src/raw/{name}.rs": _ALL for name in _RAW},
    **{f"slab/src/api/{name}.rs": _ALL for name in ("flags", "platform", "site", "unwind")},
    **{f"slab/src/backend/{name}.rs": _ALL for name in ("counters", "hooks")},
    "slab/src/entry/backend.rs": _ALL,
    "slab/src/entry/cache.rs": "backend|of|quiet_for|if_cheap|stock_will_do",
    "slab/src/heap/state.rs": _ALL,
    "slab/src/raw/machine.rs": _ALL,
    "slab/src/raw/slot_stack.rs": "avail|limit|room|entries|parts|lend",
    "slab/src/backend/context.rs": "new|has|note|alloc_hit|free_hit|counters|machine|heap|owner",
    "buddy/src/lock.rs": _ALL,
    "kernel/src/memory/platform.rs": "masked",
    "boot/src/cpu.rs": _ALL,
}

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

#: The buddy crate's types.
REGION = "flagstone_buddy::region::Region"
BUDDY_PAGE = "flagstone_buddy::page::Page"
BUDDY_LINKS = "flagstone_buddy::list::Links"

#: The slab crate's types that no field leads to.
PAGE = "flagstone_slab::raw::page::Page"
ALIEN = "flagstone_slab::backend::slab::alien::Alien"
SHEAF = "flagstone_slab::raw::sheaf::Header"
FREE_BLOCK = "flagstone_slab::backend::slob::blocks::Free"

#: The types that have printers of their own, and those that print as their one field.
CACHE = "flagstone_slab::heap::cache::KmemCache"
LISTS = ("flagstone_slab::raw::list::List", "flagstone_buddy::list::List")
NAME = "flagstone_slab::api::spec::Name"
WRAPPERS = ("flagstone_slab::raw::lock::Lock", "flagstone_slab::raw::cell::Link")

#: How the names of the caches that a heap makes for itself start.
OWN_CACHES = ("kmalloc", "dma-kmalloc", "kmem_cache")

#: The line that comes after slab_state has been set.
STATE_IS_SET = ("slab/src/heap/bootstrap.rs", 'format_args!("slab_state {state}')

_ALLOC, _FREE, _KMALLOC, _KFREE = (f"slab/src/heap/{name}.rs" for name in ("alloc", "free", "kmalloc", "kfree"))
_GLOBAL = "slab/src/adapters/global.rs"

#: Names for breakpoints that no doc alias gives, and their files and functions. Those of `kmem break` are methods of a
#: cache, of which every call reaches one at least.
BREAKPOINTS = {
    "kmalloc": [(_KMALLOC, name) for name in ("kmalloc", "kmalloc_layout", "kmalloc_node")]
    + [(_GLOBAL, name) for name in ("alloc", "alloc_zeroed")],
    "kfree": [(_KFREE, "kfree"), (_GLOBAL, "dealloc")],
    "kmem_break_alloc": [(_ALLOC, name) for name in ("alloc_bulk", "alloc_node", "alloc", "try_alloc", "serve")],
    "kmem_break_free": [(_FREE, name) for name in ("free_bulk", "free", "try_free", "free_with", "free_any")],
}

#: The one of those after which the same call may come to another, without being inside it.
KMALLOC_TRIES_FIRST = "try_alloc"

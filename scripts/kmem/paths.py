"""The private names of the crates that these scripts rely on, other than those of fields."""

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
COUNTERS = "flagstone_slab::api::statistics::Counters"
ALIEN = "flagstone_slab::backend::slab::alien::Alien"
FREE_BLOCK = "flagstone_slab::backend::slob::blocks::Free"

//! Linux's three slab allocators, [`Slab`], [`Slub`] and [`Slob`], behind one interface: named
//! caches, kmalloc, per-CPU fast paths, interrupt safety, NUMA and heap debugging.
//!
//! The quickest start is an `Arena`, which needs only a range of memory. For per-CPU speed,
//! implement [`Cpus`] and [`Pages`], and make a [`Heap`] of them.
//!
//! ```
//! use flagstone_slab::{AllocFlags, Arena, CacheFlags, Slub, Spec, TypedCache};
//!
//! static mut MEMORY: [u8; 4 << 20] = [0; 4 << 20];
//! // SAFETY: the arena is a static, and nothing else uses the memory.
//! static ARENA: Arena<Slub> = unsafe { Arena::new(&raw mut MEMORY) };
//! let heap = ARENA.heap()?;
//!
//! // Values of one type, with no unsafe code.
//! let points = TypedCache::new(heap, "point", CacheFlags::empty())?;
//! let point = points.alloc((3, 4), AllocFlags::KERNEL)?;
//! assert_eq!(point.0 + point.1, 7);
//!
//! // Raw objects, here with red zones, which catch a write past the end.
//! let packets = heap.create(Spec::new("packet", 100).flags(CacheFlags::RED_ZONE))?;
//! let packet = packets.alloc(AllocFlags::ATOMIC)?;
//! // SAFETY: the byte is in the red zone, which is the heap's and not another object's.
//! unsafe { packet.add(100).write(0) };
//! assert_eq!(heap.validate()?, 1);
//! # unsafe { packets.free(packet) };
//! # Ok::<(), flagstone_slab::Error>(())
//! ```
//!
//! No request that cannot be served panics: it returns an [`AllocError`] or an [`Error`], and
//! loses nothing. Searching these docs for a name from Linux, such as `kmem_cache_create`, finds
//! its counterpart.

#![no_std]
#![deny(unreachable_pub, unnameable_types)]

mod account;
mod address;
mod alloc;
#[cfg(feature = "buddy")]
mod arena;
mod backend;
mod bootstrap;
#[cfg(feature = "buddy")]
mod buddy;
mod cache;
mod classes;
mod config;
mod debug;
mod error;
mod event;
mod flags;
mod global;
mod heap;
mod inspect;
mod kmalloc;
mod large;
mod list;
#[cfg(doctest)]
mod must_not_compile;
mod nodes;
mod page;
mod platform;
mod random;
mod reclaim;
mod registry;
mod slab;
mod slob;
mod slub;
mod spec;
mod stats;
mod sync;
mod topology;
mod typed;

pub use account::Group;
#[cfg(feature = "buddy")]
pub use arena::{Arena, OneLock};
pub use backend::Backend;
pub use bootstrap::SlabState;
#[cfg(feature = "buddy")]
pub use buddy::BuddyPages;
pub use cache::{KmemCache, Tunables};
pub use config::{Config, Observer};
pub use debug::{BugKind, Failures, Leak, Mark, Report, Site, Track};
pub use error::{AllocError, Error, Refused};
pub use event::Step;
pub use flags::{AllocFlags, CacheFlags};
pub use heap::Heap;
pub use inspect::{CacheInfo, Census, Place, Whatis};
pub use platform::{Cpus, MAX_NODES, MAX_ORDER, PageDescriptor, PageRequest, Pages, Platform};
pub use reclaim::{ShrinkRequest, Shrinker};
pub use registry::{Cache, CacheRef};
pub use slab::Slab;
pub use slob::Slob;
pub use slub::Slub;
pub use spec::{Name, Spec};
pub use stats::Statistics;
pub use typed::{CacheBox, ConstructedCache, TypedCache};

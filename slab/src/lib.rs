//! Five slab allocators behind one interface: named caches, kmalloc, per-CPU fast paths, interrupt
//! safety, NUMA and heap debugging. [`Tuned`] is the one that we recommend. [`Slab`], [`Slub`],
//! [`Slob`] and [`Sheaves`] do what Linux's do.
//!
//! The quickest start is an `Arena`, which needs only your page allocator or a range of memory, and for
//! per-CPU speed a `Processor`. For NUMA, implement [`Cpus`] and [`Pages`], and make a [`Heap`] of them.
//! The module `porting` is the guide.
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
#![cfg_attr(feature = "nightly", feature(allocator_api))]
#![deny(unreachable_pub, unnameable_types)]

// The layers, from the bottom up. Each imports only from those before it.
mod api;
mod raw;

mod backend;
mod debug;

mod heap;
mod inspect;

mod entry;

mod adapters;

#[cfg(all(test, loom))]
mod model_check;

/// The README's example is a test too.
#[cfg(all(doctest, feature = "buddy"))]
#[doc = include_str!("../README.md")]
struct Readme;

#[cfg(all(any(doc, doctest), feature = "buddy"))]
#[doc = include_str!("../porting.md")]
pub mod porting {}

pub use adapters::allocator::WithFlags;
#[cfg(feature = "buddy")]
pub use adapters::arena::{
    Arena, ArenaPlatform,
    per_cpu::{OneLock, PerCpu, Processor, Unmasked},
};
#[cfg(feature = "buddy")]
pub use adapters::buddy::BuddyPages;
pub use adapters::static_cache::StaticCache;
pub use adapters::typed::{CacheBox, ConstructedCache, TypedCache};
pub use api::config::{Config, Failures, Observer};
pub use api::error::{AllocError, Error, Refused};
pub use api::flags::{AllocFlags, CacheFlags, Extras};
pub use api::group::Group;
pub use api::guard::{Access, GuardPages};
pub use api::info::{CacheInfo, Census, HighWater, Leak, Mark, Place, Shortage, SlabState, Usage, Whatis};
pub use api::platform::{Cpus, MAX_NODES, MAX_ORDER, PageDescriptor, PageRequest, Pages, Platform, Reserve};
pub use api::policy::Policy;
pub use api::report::{BugKind, Report};
pub use api::shrinker::{ShrinkRequest, Shrinker};
pub use api::site::{Site, Track};
pub use api::spec::{Name, Spec};
pub use api::statistics::{LockCounts, Statistics};
pub use api::step::Step;
pub use backend::sheaves::barn::Sheaves;
pub use backend::slab::Slab;
pub use backend::slob::Slob;
pub use backend::slub::Slub;
pub use backend::tuned::Tuned;
pub use entry::backend::{AnyBackend, Backend};
pub use entry::cache::KmemCache;
pub use entry::handles::{Cache, CacheRef};
pub use entry::heap::Heap;
pub use entry::prefill::PrefilledSheaf;
pub use inspect::snapshot::{FreeSpan, SlabList, SlabPicture, Snapshot};

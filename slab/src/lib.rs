//! Linux's slab allocators, for kernels written in Rust.

#![no_std]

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
pub use error::{AllocError, Error};
pub use event::Event;
pub use flags::{AllocFlags, CacheFlags};
pub use heap::Heap;
pub use inspect::{CacheInfo, Census, Place, Whatis};
pub use platform::{Cpus, MAX_NODES, MAX_ORDER, PageDescriptor, PageRequest, Pages, Platform};
pub use reclaim::Shrinker;
pub use registry::{Cache, CacheRef};
pub use slab::Slab;
pub use slob::Slob;
pub use slub::Slub;
pub use spec::{Name, Spec};
pub use stats::Statistics;
pub use typed::{CacheBox, ConstructedCache, TypedCache};

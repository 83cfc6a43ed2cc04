//! A buddy allocator for page frames.
//!
//! It works on frame numbers and on [`Page`] descriptors that the caller supplies. It never
//! touches the frames themselves, so they may be of any size and need not be mapped.
//!
//! ```
//! use flagstone_buddy::{Buddy, Region, Request, Zone};
//!
//! static BUDDY: Buddy = Buddy::new();
//!
//! // A kernel takes these two from its early allocator.
//! let descriptors = Box::leak(Box::new_uninit_slice(1024));
//! let region = Box::leak(Box::new(Region::new(0x4_0000, descriptors, 0, Zone::Normal)?));
//!
//! BUDDY.add(region)?;
//! BUDDY.release(0x4_0100..0x4_0400)?; // the first 256 frames stay reserved
//!
//! let block = BUDDY.alloc(3, Request::new())?;
//! assert_eq!(block.frame() % 8, 0);
//! assert_eq!(BUDDY.free_frames(), 768 - 8);
//! // SAFETY: the block came from this allocator and is no longer in use.
//! unsafe { BUDDY.free(block, None)? };
//! # Ok::<(), flagstone_buddy::Error>(())
//! ```
//!
//! # How it works
//!
//! A block of order *n* is 2ⁿ frames, starting at a multiple of 2ⁿ. Its buddy is the other half
//! of the block of order *n* + 1 around it. Allocation halves a larger block until it fits, and
//! freeing joins a block with its buddy for as long as that is free too.
//!
//! ```text
//! node ─┬─ zone Normal ─┬─ order 0 ─┬─ unmovable ── page ── page      CPU 0 ── page ── page ── page
//!       │               │           ├─ movable ──── page              CPU 1 ── page
//!       │               │           └─ reclaimable
//!       │               ├─ ...
//!       │               └─ order 10 ── ...
//!       └─ zone DMA
//! ```
//!
//! The order of the lists, the CPUs' batches and limits, the [`Marks`] and the [`MigrateType`]s follow the
//! rules of Linux 6.1. A request that names no type is unmovable.
//!
//! A block never spans a hole, or the edge of a zone or node. Nor does an
//! [exact run](Buddy::alloc_exact), which has any number of frames and can change its length in place.
//!
//! To read the source, start with `blocks.rs`, which has `alloc` and `free`. Below it are `per_cpu.rs`, then
//! `free_area.rs`, which splits and merges, and then `steal.rs`. `runs.rs` and `fit.rs` add exact runs, and
//! `loans.rs` memory that can be taken away again.
//!
//! # Locks and interrupts
//!
//! Each zone has a spin lock, and so has each CPU's list; the zone's is taken first. None of them
//! masks interrupts: if a handler allocates, mask interrupts around every call.

#![no_std]
#![deny(unreachable_pub, unnameable_types)]

mod allocator;
mod blocks;
mod error;
mod event;
mod fit;
mod free_area;
mod index;
mod inspect;
mod list;
mod loans;
mod lock;
mod marks;
mod migrate_type;
mod page;
mod per_cpu;
mod region;
mod request;
mod runs;
mod steal;
#[cfg(test)]
mod steps;
mod zone;

pub use allocator::Buddy;
pub use error::Error;
pub use event::Event;
pub use inspect::{LockCounts, TypeInfo, ZoneInfo};
pub use lock::{Relax, Spin};
pub use marks::{Marks, min_free_kbytes};
pub use migrate_type::{MigrateType, PAGEBLOCK_FRAMES};
pub use page::{Page, State};
pub use per_cpu::CpuPages;
pub use region::Region;
pub use request::{Priority, Request};
pub use zone::Zone;

/// The order of the largest block: 1,024 frames.
pub const MAX_ORDER: u8 = 10;

/// How many NUMA nodes there can be. A later version may allow more.
pub const MAX_NODES: usize = 8;

// Its examples need flagstone-slab, whose tests run them.
#[cfg(all(doc, not(doctest)))]
#[doc = include_str!("../porting.md")]
pub mod porting {}

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

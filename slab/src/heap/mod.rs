//! The front end: all that is the same whichever back end does the work.
//!
//! Nothing here knows the type of a back end, so it is compiled once. Each file uses only those before
//! it, and `tests/layers.rs` holds them to that. An allocator does call itself, though: charging an
//! object or making a sheaf needs kmalloc. Those calls go through one trait,
//! [`FrontEnd`](crate::backend::context::FrontEnd).

// Parts that know nothing of the heap.
mod class_room;
mod class_table;
mod large_blocks;
pub(crate) mod request;
mod shrinkers;

// A cache's descriptor and the heap, the way from a block to its cache, and the list of caches.
pub(crate) mod state;

pub(crate) mod ownership;

pub(crate) mod registry;

// What the options do.
pub(crate) mod reports;

mod guarded;

mod checks;

mod large_checks;

mod samples;

mod pointers;

mod usercopy;

mod whatis;

mod account;

// Giving memory back, and looking for it.
mod upkeep;

mod search;

// The watched path, for a cache's objects and for large blocks.
mod serve;

mod large;

// Making a cache, and kmalloc, which may have to.
mod plan;

mod create;

pub(crate) mod kmalloc;

mod front_end;

// The life of a user's cache, and of the heap.
pub(crate) mod named;

mod sizing;

pub(crate) mod bootstrap;

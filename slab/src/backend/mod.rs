//! The allocators, each in a folder of its own, and what they have in common.
//!
//! A back end is a struct that owns one cache's slabs and stocks. It meets the rest of the heap in
//! two ways only: it implements the traits of [`setup`] and [`contract`], and it is lent a [`context`].

pub(crate) mod classes;
pub(crate) mod context;
pub(crate) mod contract;
pub(crate) mod counters;
mod equal_slots;
pub(crate) mod hooks;
mod linked;
pub(crate) mod setup;
pub(crate) mod sheaves;
pub(crate) mod slab;
pub(crate) mod slob;
pub(crate) mod slub;
pub(crate) mod tuned;

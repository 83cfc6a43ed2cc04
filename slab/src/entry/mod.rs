//! Where calls come in: [`Heap`](heap::Heap) and [`KmemCache`](cache::KmemCache), and the quiet path.
//!
//! ```text
//! KmemCache::alloc ── no hook set? ── the back end's ladder: stock, refill, grow     here, by its type
//!                           └─ else ── serve: admit, search, check, charge, zero      in `heap`, once
//! ```
//!
//! This is the only layer that knows a back end's type. Whatever is not hot is passed straight on.

pub(crate) mod backend;
pub(crate) mod cache;
pub(crate) mod handles;
pub(crate) mod heap;
mod kmalloc;
mod looking;
pub(crate) mod prefill;

//! Where calls come in: [`Heap`](heap::Heap) and [`KmemCache`](cache::KmemCache), and the quiet path.
//!
//! ```text
//! KmemCache::alloc ── no hook set? ── the back end's ladder: stock, refill, grow     here, by its type
//!                           └─ else ── serve: admit, search, check, charge, zero      in `heap`, once
//! ```
//!
//! The *stock* is the free objects that a CPU has at hand. A *ladder* is a back end's ways to serve a call,
//! from the cheapest down. A *hook* is a bit in a cache that gives a reason to watch its calls.
//!
//! This is the only layer that knows a back end's type. Whatever is not hot is passed straight on.

pub(crate) mod backend;
pub(crate) mod cache;
pub(crate) mod handles;
pub(crate) mod heap;
mod kmalloc;
mod looking;
pub(crate) mod prefill;

//! Catching heap bugs, given only a slot and its layout.
//!
//! The slot of a checked object is laid out like this, on every back end:
//!
//! ```text
//! │ margin │ state │ allocated │ freed │ red zone │ object: size │ slack │ red zone │
//!          └───────── header ──────────┘          └──────── room ───────┘
//! └──────────────── obj_offset ───────────────────┘
//! ```
//!
//! The header says whether the object is live, and who last allocated and freed it. The slack
//! between a kmalloc request and its class is part of the right red zone. All of this changes under
//! the lock of the cache's [`Checker`](checker::Checker), which nests inside the back end's locks.
//! What is found there is a [`Finding`](finding::Finding), which becomes a report once every lock
//! has been dropped.
//!
//! Apart from all that, a heap may [sample](sampler) a few of its allocations: for the [`profile`], and to put them
//! in the [`pool`] of guard pages.

pub(crate) mod checker;
pub(crate) mod finding;
pub(crate) mod guards;
pub(crate) mod header;
pub(crate) mod inject;
pub(crate) mod leaks;
mod patterns;
pub(crate) mod pool;
pub(crate) mod profile;
pub(crate) mod sampler;
pub(crate) mod sampling;
pub(crate) mod surround;
mod table;
pub(crate) mod warnings;

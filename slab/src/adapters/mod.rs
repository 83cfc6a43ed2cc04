//! The top layer: other shapes in which a heap, its caches and its platform can be had.

pub(crate) mod allocator;
#[cfg(feature = "buddy")]
pub(crate) mod arena;
#[cfg(feature = "buddy")]
pub(crate) mod buddy;
mod global;
#[cfg(doctest)]
mod must_not_compile;
pub(crate) mod static_cache;
pub(crate) mod typed;

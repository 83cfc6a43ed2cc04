//! Looking inside a heap. Nothing here allocates, or prints with a lock held.

#![deny(unsafe_code)]

mod audit;
mod info;
mod map;
pub(crate) mod snapshot;
mod whatis;

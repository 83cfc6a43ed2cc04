//! Looking inside a heap. Nothing here allocates, or prints with a lock held.

#![deny(unsafe_code)]

mod info;
mod map;
pub(crate) mod walk;
mod whatis;

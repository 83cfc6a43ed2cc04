//! Looking inside a heap. Nothing here allocates, or prints with a lock held.

mod info;
mod map;
mod whatis;

pub use info::{CacheInfo, Census};
pub use whatis::{Place, Whatis};

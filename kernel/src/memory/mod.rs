//! Memory, from the page allocator up to Rust's global allocator. Each module uses only those
//! that come before it here: `pages`, `early`, `platform`, `heaps`, `explain`, `watch`, `spare`,
//! `reaper`, `room` and `global`.

pub mod early;
pub mod explain;
mod global;
pub mod heaps;
pub mod pages;
pub mod platform;
pub mod reaper;
pub mod room;
pub mod spare;
pub mod watch;

//! Memory, from the page allocator up to Rust's global allocator. Each module uses only those
//! that come before it here: `poison`, `pages`, `ram`, `early`, `platform`, `heaps`, `guard`, `explain`,
//! `watch`, `spare`, `reaper`, `room` and `global`.

pub mod early;
pub mod explain;
mod global;
pub mod guard;
pub mod heaps;
pub mod pages;
pub mod platform;
pub mod poison;
pub mod ram;
pub mod reaper;
pub mod room;
pub mod spare;
pub mod watch;

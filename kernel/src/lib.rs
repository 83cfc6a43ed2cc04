//! Flagstone: a small kernel that boots Linux's slab allocators, and lets you look inside them.
//!
//! `start.rs` reads from top to bottom as the boot sequence. What is public here is whatever
//! reads input or is otherwise pure, so that it can be tested on the host.

#![cfg_attr(not(test), no_std)]

extern crate alloc;

pub mod allocator;
pub mod input;
pub mod ranges;

#[cfg(target_os = "none")]
mod bench;
#[cfg(target_os = "none")]
mod clock;
#[cfg(target_os = "none")]
mod cores;
#[cfg(all(target_os = "none", feature = "lab"))]
mod lab;
#[cfg(target_os = "none")]
mod memory;
#[cfg(target_os = "none")]
mod monitor;
#[cfg(target_os = "none")]
mod outcome;
#[cfg(target_os = "none")]
mod pattern;
#[cfg(target_os = "none")]
mod replay;
#[cfg(target_os = "none")]
mod selftest;
#[cfg(target_os = "none")]
mod start;
#[cfg(target_os = "none")]
mod stress;

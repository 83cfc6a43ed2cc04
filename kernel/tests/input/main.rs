//! The readers of device trees, traces and commands, on good, messy and random input.

#![cfg(not(target_os = "none"))]

mod random;
mod trace;
mod tree;
mod virt;

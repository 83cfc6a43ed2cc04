//! The kernel in QEMU, driven as a user drives it. `make test` builds the images and runs these.

#![cfg(not(target_os = "none"))]

mod bench;
mod boards;
mod boot;
mod bugs;
#[path = "../../../boot/tests/trees/dtc.rs"]
mod dtc;
mod exercises;
mod gdb;
mod guard;
mod harness;
mod lab;
mod machines;
mod manual;
mod monitor;
mod pages;
mod parameters;
mod prompt;
mod replay;
mod scaling;
mod tables;
mod transcripts;
#[path = "../input/virt.rs"]
mod virt;

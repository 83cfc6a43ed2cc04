//! Everything in Flagstone that touches the hardware.
//!
//! The first core enters at `_start`, turns the MMU on and calls the kernel's
//! `extern "C" fn start_kernel(device_tree: usize) -> !`. From there the kernel drives this crate:
//! it reads the [`Machine`] out of the device tree, maps memory, and starts the devices and the
//! other cores. The crate allocates through the global allocator, and does not care whose it is.
//!
//! Each module uses only those before it here: `command_line`, `tree`, `cpu`, `timer`, `layout`,
//! `table`, `fault`, `probe`, `mapping`, `mmu`, `remap`, `symbols`, `page_fault`, `semihosting`, `mmio`,
//! `serial`, `pl011`, `ns16550`, `uart`, `console`, `gic`, `irq`, `psci`, `spin_table`, `smp`, `board`,
//! `power`, `fatal`, `exception` and `entry`.
//!
//! The host builds and tests the readers of device trees and command lines, `mapping` and `ns16550`.

#![no_std]

extern crate alloc;

pub mod command_line;
mod tree;

pub use tree::machine::{
    Conduit, Core, Gic, Interrupt, MAX_CPUS, MAX_NODES, Machine, Ram, Salvage, Timer, TreeError, Uart, UartKind,
};

#[cfg(target_os = "none")]
pub mod board;
#[cfg(target_os = "none")]
pub mod console;
#[cfg(target_os = "none")]
pub mod cpu;
#[cfg(target_os = "none")]
mod entry;
#[cfg(target_os = "none")]
mod exception;
#[cfg(target_os = "none")]
pub mod fatal;
#[cfg(target_os = "none")]
mod fault;
#[cfg(target_os = "none")]
mod gic;
#[cfg(target_os = "none")]
pub mod irq;
#[cfg(target_os = "none")]
pub mod layout;
#[cfg(target_os = "none")]
pub mod logger;
#[cfg(any(target_os = "none", test))]
mod mapping;
#[cfg(target_os = "none")]
mod mmio;
#[cfg(target_os = "none")]
pub mod mmu;
#[cfg(any(target_os = "none", test))]
mod ns16550;
#[cfg(target_os = "none")]
pub mod page_fault;
#[cfg(target_os = "none")]
mod pl011;
#[cfg(target_os = "none")]
pub mod power;
#[cfg(target_os = "none")]
pub mod probe;
#[cfg(target_os = "none")]
mod psci;
#[cfg(target_os = "none")]
pub mod remap;
#[cfg(target_os = "none")]
mod semihosting;
#[cfg(any(target_os = "none", test))]
mod serial;
#[cfg(target_os = "none")]
pub mod smp;
#[cfg(target_os = "none")]
mod spin_table;
#[cfg(target_os = "none")]
pub mod symbols;
#[cfg(target_os = "none")]
mod table;
#[cfg(target_os = "none")]
pub mod timer;
#[cfg(target_os = "none")]
mod uart;

//! GICv2: a distributor, and a CPU interface that each core sees its own copy of.

use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

use tock_registers::interfaces::{Readable, Writeable};
use tock_registers::register_structs;

use super::{Bank, PRIORITY_MASK};
use crate::mmio::{ReadOnly, ReadWrite, WriteOnly};
use crate::{Interrupt, cpu, mmu};

const ENABLE: u32 = 1;
/// The bits of the CPU interface's control register that firmware set for the bypass signals.
const BYPASS: u32 = 0x1e0;

register_structs! {
    CpuInterface {
        (0x00 => control: ReadWrite<u32>),
        (0x04 => priority_mask: ReadWrite<u32>),
        (0x08 => _reserved0),
        (0x0c => acknowledge: ReadOnly<u32>),
        (0x10 => end: WriteOnly<u32>),
        (0x14 => _reserved1),
        (0xd0 => active_priorities: [WriteOnly<u32>; 4]),
        (0xe0 => @END),
    }
}

pub(crate) struct Gic {
    distributor: &'static Bank,
    interface: &'static CpuInterface,
    /// Each core's bit in a list of targets, which only that core can find out.
    targets: [AtomicU8; 8],
}

impl Gic {
    /// # Safety
    /// The two are at these physical addresses, and the early heap is the global allocator.
    pub(super) unsafe fn new(distributor: usize, interface: usize) -> Self {
        // SAFETY: the caller's promise.
        let (distributor, interface) = unsafe { (mmu::map_device::<Bank>(distributor), mmu::map_device(interface)) };
        distributor.control.set(0);
        distributor.disable_shared();
        distributor.control.set(ENABLE);
        Self { distributor, interface, targets: Default::default() }
    }

    pub(super) fn init_core(&self, mask: u32) {
        // A controller with one CPU interface reads this as 0.
        self.targets[cpu::id()].store(self.distributor.targets[0].get().max(1), Relaxed);
        self.distributor.disable_private();
        self.distributor.enable_private(mask);
        // A kernel that called kexec in a handler has left a priority active, which would hold off ours.
        self.interface.active_priorities.iter().for_each(|priorities| priorities.set(0));
        self.interface.priority_mask.set(PRIORITY_MASK);
        self.interface.control.set(self.interface.control.get() & BYPASS | ENABLE);
    }

    pub(super) fn route_here(&self, interrupt: Interrupt) {
        self.distributor.targets[interrupt.number as usize].set(self.targets[cpu::id()].load(Relaxed));
        self.distributor.enable_shared(interrupt);
    }

    pub(super) fn send(&self, cpu: usize, ipi: u32) {
        self.distributor.send_ipi.set(u32::from(self.targets[cpu].load(Relaxed)) << 16 | ipi);
    }

    /// Above an IPI's number are the bits of its sender, which [`end`](Self::end) needs back.
    pub(super) fn acknowledge(&self) -> (u32, u32) {
        let token = self.interface.acknowledge.get();
        (token, token % 1024)
    }

    pub(super) fn end(&self, token: u32) {
        self.interface.end.set(token);
    }

    pub(super) fn silence(&self) {
        self.interface.priority_mask.set(0);
    }
}

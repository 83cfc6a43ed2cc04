//! The Generic Interrupt Controller, versions 2 and 3, as non-secure software sees it.

mod v2;
mod v3;

use core::arch::asm;

use tock_registers::interfaces::{Readable, Writeable};
use tock_registers::register_structs;

use crate::mmio::{ReadOnly, ReadWrite, WriteOnly};
use crate::{Gic, Interrupt, Machine};

/// All our interrupts have this priority, and the mask lets them through.
const PRIORITY: u8 = 0xa0;
const PRIORITY_MASK: u32 = 0xf0;
/// Numbers from here to 1023 mean that there is nothing to handle.
const SPURIOUS: u32 = 1020;

/// Why a core cannot have interrupts.
#[derive(Debug, thiserror::Error)]
pub enum IrqError {
    /// The controller has no redistributor for it.
    #[error("the interrupt controller does not serve this core")]
    NotServed,
    /// The controller does not finish what it was asked.
    #[error("the interrupt controller does not answer")]
    Stuck,
    /// The timer's interrupt, by the device tree.
    #[error("the timer's interrupt does not arrive as number {0}; the device tree is wrong about the timer or the GIC")]
    NoTick(u32),
}

register_structs! {
    /// What both versions' distributors start with. A version 3 redistributor has the same
    /// registers, for its core's 32 private interrupts.
    Bank {
        (0x000 => control: ReadWrite<u32>),
        (0x004 => kind: ReadOnly<u32>),
        (0x008 => _reserved0),
        (0x080 => group: [ReadWrite<u32>; 32]),
        (0x100 => set_enable: [WriteOnly<u32>; 32]),
        (0x180 => clear_enable: [WriteOnly<u32>; 32]),
        (0x200 => _reserved1),
        (0x380 => clear_active: [WriteOnly<u32>; 32]),
        (0x400 => priority: [ReadWrite<u8>; 1024]),
        (0x800 => targets: [ReadWrite<u8>; 1024]),
        (0xc00 => trigger: [ReadWrite<u32>; 64]),
        (0xd00 => _reserved2),
        (0xf00 => send_ipi: WriteOnly<u32>),
        (0xf04 => @END),
    }
}

impl Bank {
    /// Turns off every shared interrupt that firmware may have left on.
    fn disable_shared(&self) {
        for word in 1..=self.kind.get() as usize % 32 {
            self.clear_enable[word].set(!0);
            self.clear_active[word].set(!0);
        }
    }

    fn disable_private(&self) {
        self.clear_enable[0].set(!0);
        self.clear_active[0].set(!0);
    }

    fn enable_private(&self, mask: u32) {
        self.priority[..32].iter().for_each(|priority| priority.set(PRIORITY));
        self.set_enable[0].set(mask);
    }

    fn enable_shared(&self, interrupt: Interrupt) {
        let id = interrupt.number as usize;
        // Each interrupt has two bits, of which the upper is set for an edge.
        let (trigger, bit) = (&self.trigger[id / 16], id % 16 * 2 + 1);
        trigger.set(trigger.get() & !(1 << bit) | u32::from(interrupt.is_edge) << bit);
        self.priority[id].set(PRIORITY);
        self.set_enable[id / 32].set(1 << (id % 32));
    }
}

/// Orders memory accesses against the controller's registers, which other barriers do not.
fn barrier() {
    // SAFETY: barriers only.
    unsafe { asm!("dsb sy", "isb", options(nostack, preserves_flags)) };
}

/// Cores share it without a lock: the registers that are read and then written are private to a core,
/// or are set up by the boot core alone.
pub(crate) enum Controller {
    V2(v2::Gic),
    V3(v3::Gic),
}

impl Controller {
    /// # Safety
    /// The machine is this one, and the early heap is the global allocator.
    pub(crate) unsafe fn new(machine: &Machine) -> Result<Self, IrqError> {
        // SAFETY: the caller's promise.
        unsafe {
            Ok(match &machine.gic {
                &Gic::V2 { distributor, cpu_interface } => Self::V2(v2::Gic::new(distributor, cpu_interface)),
                Gic::V3 { distributor, redistributors, stride } => {
                    Self::V3(v3::Gic::new(*distributor, redistributors, *stride, &machine.cores)?)
                }
            })
        }
    }

    /// Lets this core take the private interrupts in `mask`.
    pub(crate) fn init_core(&self, mask: u32) -> Result<(), IrqError> {
        match self {
            Self::V2(gic) => gic.init_core(mask),
            Self::V3(gic) => gic.init_core(mask)?,
        }
        Ok(())
    }

    /// Enables a shared interrupt, and sends it to this core.
    pub(crate) fn route_here(&self, interrupt: Interrupt) {
        match self {
            Self::V2(gic) => gic.route_here(interrupt),
            Self::V3(gic) => gic.route_here(interrupt),
        }
    }

    /// Interrupts a core, which will see everything that this one has written.
    pub(crate) fn send(&self, cpu: usize, ipi: u32) {
        barrier();
        match self {
            Self::V2(gic) => gic.send(cpu, ipi),
            Self::V3(gic) => gic.send(cpu, ipi),
        }
    }

    /// Acknowledges the pending interrupt, gives its number to `f`, and ends it.
    pub(crate) fn handle(&self, f: impl FnOnce(u32)) {
        let (token, id) = match self {
            Self::V2(gic) => gic.acknowledge(),
            Self::V3(_) => v3::acknowledge(),
        };
        if id < SPURIOUS {
            barrier();
            f(id);
            match self {
                Self::V2(gic) => gic.end(token),
                Self::V3(_) => v3::end(token),
            }
        }
    }

    pub(crate) fn silence(&self) {
        match self {
            Self::V2(gic) => gic.silence(),
            Self::V3(_) => v3::silence(),
        }
    }
}

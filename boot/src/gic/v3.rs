//! GICv3: a distributor, a redistributor for each core, and system registers.

use alloc::vec::Vec;
use core::arch::asm;
use core::ops::Range;
use core::time::Duration;

use tock_registers::interfaces::{ReadWriteable, Readable, Writeable};
use tock_registers::{register_bitfields, register_structs};

use super::{Bank, IrqError, PRIORITY_MASK};
use crate::mmio::{ReadOnly, ReadWrite};
use crate::{Core, Interrupt, cpu, mmu, timer};

// In the distributor's control register. Which of the two low bits enables our group depends on
// whether the controller has two security states.
const ENABLE_GROUPS: u32 = 0b11;
const AFFINITY_ROUTING: u32 = 1 << 4;
const WRITE_PENDING: u32 = 1 << 31;

register_bitfields![u32,
    Control [WRITE_PENDING 3],
    Waker [PROCESSOR_SLEEP 1, CHILDREN_ASLEEP 2],
];
register_bitfields![u64,
    Kind [VIRTUAL_LPIS OFFSET(1) NUMBITS(1) [], LAST OFFSET(4) NUMBITS(1) [], AFFINITY OFFSET(32) NUMBITS(32) []],
];

register_structs! {
    Distributor {
        (0x0000 => bank: Bank),
        (0x0f04 => _reserved),
        (0x6000 => route: [ReadWrite<u64>; 1020]),
        (0x7fe0 => @END),
    },
    Redistributor {
        (0x0_0000 => control: ReadOnly<u32, Control::Register>),
        (0x0_0004 => _reserved0),
        (0x0_0008 => kind: ReadOnly<u64, Kind::Register>),
        (0x0_0010 => _reserved1),
        (0x0_0014 => waker: ReadWrite<u32, Waker::Register>),
        (0x0_0018 => _reserved2),
        (0x1_0000 => bank: Bank),
        (0x1_0f04 => _reserved3),
        (0x2_0000 => @END),
    }
}

/// Writes one of the CPU interface's registers, and waits for that to take effect.
macro_rules! write_icc {
    ($register:literal, $value:expr) => {{
        let value: u64 = $value;
        // SAFETY: these registers steer interrupts only, and this driver is their one user.
        unsafe { asm!(concat!("msr ", $register, ", {}"), "isb", in(reg) value, options(nostack, preserves_flags)) }
    }};
}

pub(crate) struct Gic {
    distributor: &'static Distributor,
    /// Each core's affinity, and its redistributor.
    cores: Vec<(u64, Option<&'static Redistributor>)>,
}

fn wait_while(busy: impl Fn() -> bool) -> Result<(), IrqError> {
    timer::poll(Duration::from_secs(1), || !busy()).then_some(()).ok_or(IrqError::Stuck)
}

impl Gic {
    /// # Safety
    /// The parts are at these physical addresses, and the early heap is the global allocator.
    pub(super) unsafe fn new(
        distributor: usize,
        regions: &[Range<usize>],
        stride: Option<usize>,
        cores: &[Core],
    ) -> Result<Self, IrqError> {
        // SAFETY: the caller's promise.
        let distributor = unsafe { mmu::map_device::<Distributor>(distributor) };
        let bank = &distributor.bank;
        let settle = || wait_while(|| bank.control.get() & WRITE_PENDING != 0);
        // Routing may be turned on only while the groups are off.
        bank.control.set(bank.control.get() & AFFINITY_ROUTING);
        settle()?;
        bank.control.set(AFFINITY_ROUTING);
        bank.disable_shared();
        settle()?;
        bank.control.set(AFFINITY_ROUTING | ENABLE_GROUPS);
        settle()?;

        let mut cores: Vec<_> = cores.iter().map(|core| (core.mpidr, None)).collect();
        for region in regions {
            let mut address = region.start;
            while address + size_of::<Redistributor>() <= region.end {
                // SAFETY: the caller's promise; a region has redistributors up to its last.
                let redistributor = unsafe { mmu::map_device::<Redistributor>(address) };
                let kind = redistributor.kind.extract();
                let mpidr = kind.read(Kind::AFFINITY) >> 24 << 32 | kind.read(Kind::AFFINITY) & 0xff_ffff;
                cores.iter_mut().filter(|core| core.0 == mpidr).for_each(|core| core.1 = Some(redistributor));
                if kind.is_set(Kind::LAST) {
                    break;
                }
                address += stride.unwrap_or(size_of::<Redistributor>() << kind.read(Kind::VIRTUAL_LPIS));
            }
        }
        Ok(Self { distributor, cores })
    }

    pub(super) fn init_core(&self, mask: u32) -> Result<(), IrqError> {
        let redistributor = self.cores[cpu::id()].1.ok_or(IrqError::NotServed)?;
        redistributor.waker.modify(Waker::PROCESSOR_SLEEP::CLEAR);
        wait_while(|| redistributor.waker.is_set(Waker::CHILDREN_ASLEEP))?;
        redistributor.bank.disable_private();
        wait_while(|| redistributor.control.is_set(Control::WRITE_PENDING))?;
        redistributor.bank.group[0].set(!0);
        redistributor.bank.enable_private(mask);

        // System registers on, and the bypass of IRQ and FIQ off.
        write_icc!("icc_sre_el1", 0b111);
        write_icc!("icc_pmr_el1", PRIORITY_MASK.into());
        // Ending an interrupt also deactivates it.
        write_icc!("icc_ctlr_el1", 0);
        clear_active_priorities();
        write_icc!("icc_igrpen1_el1", 1);
        Ok(())
    }

    pub(super) fn route_here(&self, interrupt: Interrupt) {
        let (bank, id) = (&self.distributor.bank, interrupt.number as usize);
        bank.group[id / 32].set(bank.group[id / 32].get() | 1 << (id % 32));
        self.distributor.route[id].set(self.cores[cpu::id()].0);
        bank.enable_shared(interrupt);
    }

    pub(super) fn send(&self, cpu: usize, ipi: u32) {
        let [aff0, aff1, aff2, _, aff3, ..] = self.cores[cpu].0.to_le_bytes().map(u64::from);
        let (range, target) = (aff0 / 16, 1 << (aff0 % 16));
        write_icc!("icc_sgi1r_el1", aff3 << 48 | range << 44 | aff2 << 32 | u64::from(ipi) << 24 | aff1 << 16 | target);
    }
}

/// A kernel that called kexec in a handler has left a priority active, which would hold off ours.
/// Those of group 0 are the firmware's, and touching them may trap to it.
fn clear_active_priorities() {
    let control: u64;
    // SAFETY: as for `write_icc`.
    unsafe { asm!("mrs {}, icc_ctlr_el1", out(reg) control, options(nostack, preserves_flags)) };
    // Each register has 32 priorities, and one that the core does not need is undefined.
    let priority_bits = (control >> 8 & 0b111) + 1;
    write_icc!("icc_ap1r0_el1", 0);
    if priority_bits >= 6 {
        write_icc!("icc_ap1r1_el1", 0);
    }
    if priority_bits >= 7 {
        write_icc!("icc_ap1r2_el1", 0);
        write_icc!("icc_ap1r3_el1", 0);
    }
}

pub(super) fn acknowledge() -> (u32, u32) {
    let id: u64;
    // SAFETY: as for `write_icc`.
    unsafe { asm!("mrs {}, icc_iar1_el1", out(reg) id, options(nostack, preserves_flags)) };
    (id as u32, id as u32)
}

pub(super) fn end(token: u32) {
    write_icc!("icc_eoir1_el1", token.into());
}

pub(super) fn silence() {
    write_icc!("icc_pmr_el1", 0);
}

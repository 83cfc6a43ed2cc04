//! From the boot loader to Rust in the upper half: `entry.S`, `el2.S`, and the first page tables.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use aarch64_cpu::registers::{CNTHCTL_EL2, HCR_EL2, MAIR_EL1, SCTLR_EL1, SPSR_EL2, TCR_EL1};

use crate::cpu::ENTRY_LEVEL;
use crate::layout::{self, EXCEPTION_STACK_TOP, IMAGE, PAGE_SIZE, STACK_SLOT, STACKS};
use crate::table::{Access, LOAD_ADDRESS, ROOT, Table};
use crate::tree::machine::MPIDR_AFFINITY;
use crate::{fatal, semihosting, smp};

/// The bits of `SCTLR_EL1` that are reserved as ones in Armv8.0.
const SCTLR_RES1: u64 = 0x30d0_0800;
/// And those of `SCTLR_EL2`.
const SCTLR_EL2_RES1: u64 = 0x30c5_0830;

core::arch::global_asm!(
    include_str!("entry.S"),
    include_str!("el2.S"),
    // Little-endian, 4 KiB pages, anywhere in memory.
    IMAGE_FLAGS = const 0b1010,
    STACKS = const STACKS,
    STACK_SLOT = const STACK_SLOT,
    EXCEPTION_STACK_TOP = const EXCEPTION_STACK_TOP,
    SCTLR_OFF = const SCTLR_RES1,
    SCTLR_ON = const SCTLR_RES1
        | SCTLR_EL1::M::Enable.value
        | SCTLR_EL1::C::Cacheable.value
        | SCTLR_EL1::I::Cacheable.value
        | SCTLR_EL1::SA::Enable.value
        | SCTLR_EL1::WXN::Enable.value,
    SCTLR_EL2_OFF = const SCTLR_EL2_RES1,
    HCR = const HCR_EL2::RW::EL1IsAarch64.value,
    HCR_VHE = const HCR_EL2::RW::EL1IsAarch64.value | HCR_EL2::E2H::SET.value,
    // EL1 may use the physical counter and timer.
    CNTHCTL = const CNTHCTL_EL2::EL1PCEN::SET.value | CNTHCTL_EL2::EL1PCTEN::SET.value,
    CNTHCTL_VHE = const 0b11 << 10,
    // Floating point does not trap to EL2. Only the reserved ones are set, or with VHE only FPEN.
    CPTR = const 0x33ff,
    CPTR_VHE = const 0b11 << 20,
    // SRE and Enable, with the bypass of IRQ and FIQ off.
    ICC_SRE_EL2_ENABLE = const 0b1111,
    SPSR_EL1H_MASKED = const SPSR_EL2::M::EL1h.value
        | SPSR_EL2::D::Masked.value
        | SPSR_EL2::A::Masked.value
        | SPSR_EL2::I::Masked.value
        | SPSR_EL2::F::Masked.value,
    MAIR = const MAIR_EL1::Attr0_Normal_Inner::WriteBack_NonTransient_ReadWriteAlloc.value
        | MAIR_EL1::Attr0_Normal_Outer::WriteBack_NonTransient_ReadWriteAlloc.value
        | MAIR_EL1::Attr1_Device::nonGathering_nonReordering_EarlyWriteAck.value,
    TCR = const TCR_EL1::T0SZ.val(16).value
        | TCR_EL1::TG0::KiB_4.value
        | TCR_EL1::SH0::Inner.value
        | TCR_EL1::IRGN0::WriteBack_ReadAlloc_WriteAlloc_Cacheable.value
        | TCR_EL1::ORGN0::WriteBack_ReadAlloc_WriteAlloc_Cacheable.value
        | TCR_EL1::T1SZ.val(16).value
        | TCR_EL1::TG1::KiB_4.value
        | TCR_EL1::SH1::Inner.value
        | TCR_EL1::IRGN1::WriteBack_ReadAlloc_WriteAlloc_Cacheable.value
        | TCR_EL1::ORGN1::WriteBack_ReadAlloc_WriteAlloc_Cacheable.value,
    TCR_IPS_SHIFT = const TCR_EL1::IPS.shift,
    TCR_NO_LOWER_HALF = const TCR_EL1::EPD0::DisableTTBR0Walks.value,
    PA_48_BITS = const 5,
    SYS_WRITE0 = const semihosting::SYS_WRITE0,
    SYS_EXIT = const semihosting::SYS_EXIT,
    APPLICATION_EXIT = const semihosting::APPLICATION_EXIT,
    FATAL = const fatal::STATUS,
    MPIDR_AFFINITY = const MPIDR_AFFINITY,
    SUMMONS_CPU_SHIFT = const smp::SUMMONS_CPU_SHIFT,
    SUMMONS = sym smp::SUMMONS,
    ROOT = sym ROOT,
    IDENTITY = sym IDENTITY,
    map_image = sym map_image,
    secondary_main = sym smp::secondary_main,
);

/// Levels 1 and 2 of the image's mapping.
static UPPER: [Table; 2] = [const { Table::empty() }; 2];
/// Level 3, for 16 MiB.
static PAGES: [Table; 8] = [const { Table::empty() }; 8];
/// A mapping of the image's first page to itself, in which a core turns its MMU on.
static IDENTITY: [Table; 4] = [const { Table::empty() }; 4];

/// Maps the image, each section as it should be.
///
/// This runs with the MMU off, at the address where the image was loaded. So it must use no
/// atomic read-modify-write and no pointer that is stored in data, and what it sees of any
/// static's address is physical.
extern "C" fn map_image(current_el: usize) {
    let sections = layout::sections();
    let load = sections.text.start;
    LOAD_ADDRESS.store(load, Relaxed);
    ENTRY_LEVEL.store(current_el >> 2, Relaxed);

    let map = |range: Range<usize>, access: Access| {
        for physical in range.step_by(PAGE_SIZE) {
            let offset = physical - load;
            UPPER[1].set(2, IMAGE + offset, PAGES[offset >> 21].address(), 0);
            PAGES[offset >> 21].set(3, IMAGE + offset, physical, access.attributes().bits());
        }
    };
    map(sections.text, Access::Code);
    map(sections.rodata, Access::ReadOnly);
    map(sections.data.start..sections.bss.end, Access::Data);
    for stack in layout::stacks(0) {
        map(stack, Access::Data);
    }
    UPPER[0].set(1, IMAGE, UPPER[1].address(), 0);
    ROOT.set(0, IMAGE, UPPER[0].address(), 0);

    IDENTITY[3].set(3, load, load, Access::Code.attributes().bits());
    for level in 0..3 {
        IDENTITY[level].set(level, load, IDENTITY[level + 1].address(), 0);
    }
}

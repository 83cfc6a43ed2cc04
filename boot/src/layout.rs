//! The address space. The lower half is unmapped.
//!
//! ```text
//! ffff_0000_0000_0000  LINEAR       RAM and devices, at their physical addresses
//! ffff_0070_0000_0000  DESCRIPTORS  64 bytes for each page frame
//! ffff_0078_0000_0000  STACKS       those of each core but the first
//! ffff_007c_0000_0000  TREE         the device tree, while it is read
//! ffff_007d_0000_0000  RELEASE      for each core in a spin table, the page that it polls
//! ffff_8000_0000_0000  IMAGE        text, rodata, data, symbols, early heap, bss, the first stacks
//! ```

use core::fmt;
use core::ops::Range;

use crate::MAX_CPUS;
use crate::tree::machine::PHYS_LIMIT;

/// The size of a page.
pub const PAGE_SIZE: usize = 4096;

/// Where physical address 0 would be mapped.
pub const LINEAR: usize = 0xffff_0000_0000_0000;
/// Where the descriptor of frame 0 would be.
pub const DESCRIPTORS: usize = LINEAR + PHYS_LIMIT;
pub(crate) const STACKS: usize = LINEAR + (480 << 30);
pub(crate) const TREE: usize = LINEAR + (496 << 30);
pub(crate) const RELEASE: usize = LINEAR + (500 << 30);
/// Where the image is linked.
pub const IMAGE: usize = 0xffff_8000_0000_0000;

/// A core's two stacks lie at the tops of two parts of a slot. What is below each is unmapped.
pub(crate) const STACK_SLOT: usize = 256 << 10;
pub(crate) const EXCEPTION_STACK_TOP: usize = 48 << 10;

/// The stacks' offsets in a core's slot. The first core, which runs the monitor, gets more.
pub(crate) const fn stack_offsets(cpu: usize) -> [Range<usize>; 2] {
    let thread = if cpu == 0 { 192 << 10 } else { 64 << 10 };
    [STACK_SLOT - thread..STACK_SLOT, EXCEPTION_STACK_TOP - (32 << 10)..EXCEPTION_STACK_TOP]
}

unsafe extern "C" {
    safe static __image_start: [u8; 0];
    safe static __rodata_start: [u8; 0];
    safe static __data_start: [u8; 0];
    safe static __early_start: [u8; 0];
    safe static __bss_start: [u8; 0];
    safe static __stacks_start: [u8; 0];
    safe static __image_end: [u8; 0];
}

/// The parts of the image. Before the MMU is on, these are physical addresses.
#[allow(missing_docs, reason = "they are the sections of linker.ld")]
pub struct Sections {
    pub text: Range<usize>,
    pub rodata: Range<usize>,
    pub data: Range<usize>,
    pub early: Range<usize>,
    pub bss: Range<usize>,
    pub stacks: Range<usize>,
}

/// Where the parts of the image are.
pub fn sections() -> Sections {
    let at = |symbol: &[u8; 0]| symbol.as_ptr().expose_provenance();
    Sections {
        text: at(&__image_start)..at(&__rodata_start),
        rodata: at(&__rodata_start)..at(&__data_start),
        data: at(&__data_start)..at(&__early_start),
        early: at(&__early_start)..at(&__bss_start),
        bss: at(&__bss_start)..at(&__stacks_start),
        stacks: at(&__stacks_start)..at(&__image_end),
    }
}

fn stack_slot(cpu: usize) -> usize {
    if cpu == 0 { sections().stacks.start } else { STACKS + cpu * STACK_SLOT }
}

/// A core's thread stack, and the stack of its interrupt and fault handlers.
pub fn stacks(cpu: usize) -> [Range<usize>; 2] {
    stack_offsets(cpu).map(|stack| stack_slot(cpu) + stack.start..stack_slot(cpu) + stack.end)
}

/// Names the part of the address space around an address, as `key=value` words, unless that is
/// the linear map or nothing.
pub fn describe(address: usize) -> Option<impl fmt::Display> {
    let Sections { text, rodata, data, early, bss, .. } = sections();
    let named = [("text", text), ("rodata", rodata), ("data", data), ("early", early), ("bss", bss)];
    let section = named.into_iter().find(|(_, range)| range.contains(&address)).map(|(name, _)| name);
    let stack = (0..MAX_CPUS).find(|&cpu| address.wrapping_sub(stack_slot(cpu)) < STACK_SLOT);
    let frame = (DESCRIPTORS..STACKS).contains(&address).then(|| (address - DESCRIPTORS) / 64);
    (section.is_some() || stack.is_some() || frame.is_some()).then_some(fmt::from_fn(move |f| match (section, stack) {
        (Some(name), _) => write!(f, "kind=kernel section={name}"),
        (_, Some(cpu)) => match stacks(cpu).iter().position(|stack| stack.contains(&address)) {
            Some(which) => write!(f, "kind=stack cpu={cpu} stack={}", ["thread", "exception"][which]),
            None => write!(f, "kind=stack-guard cpu={cpu}"),
        },
        _ => write!(f, "kind=page-descriptor frame={:#x}", frame.unwrap_or(0)),
    }))
}

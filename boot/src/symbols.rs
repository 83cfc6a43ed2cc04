//! Names for addresses, and the chain of callers.
//!
//! `scripts/image` appends an ELF file that has only the symbol table to the image, so that it is
//! loaded at the start of the `.early` section.

use core::arch::asm;
use core::ops::Range;
use core::{fmt, ptr, slice};

use elf::ElfBytes;
use elf::endian::LittleEndian;

use crate::fault::Frame;
use crate::{cpu, layout};

/// The appended file, or nothing.
fn file() -> &'static [u8] {
    const MAGIC: u32 = u32::from_le_bytes(*b"\x7fELF");
    let early = layout::sections().early;
    let at = |offset| ptr::with_exposed_provenance::<u8>(early.start + offset);
    // SAFETY: the first page of the section is mapped and never written. If the header there is
    // one, the early heap starts after the file, which ends with its section headers.
    unsafe {
        let end = (at(0x28).cast::<usize>().read()).saturating_add(64 * usize::from(at(0x3c).cast::<u16>().read()));
        let present = at(0).cast::<u32>().read() == MAGIC && end < early.len();
        slice::from_raw_parts(at(0), if present { end } else { 0 })
    }
}

/// The part of the `.early` section that the symbols leave free.
pub fn spare_memory() -> Range<usize> {
    let early = layout::sections().early;
    early.start + file().len().max(1).next_multiple_of(layout::PAGE_SIZE)..early.end
}

/// The function or static around an address. It displays as its name and the offset.
#[derive(Clone, Copy)]
pub struct Symbol {
    address: usize,
    found: Option<(&'static str, usize)>,
}

impl Symbol {
    /// Looks an address up, by walking the whole table.
    pub fn at(address: usize) -> Self {
        let find = || {
            let (symbols, names) = ElfBytes::<LittleEndian>::minimal_parse(file()).ok()?.symbol_table().ok()??;
            let symbol =
                symbols.iter().find(|symbol| (address as u64).wrapping_sub(symbol.st_value) < symbol.st_size)?;
            Some((names.get(symbol.st_name as usize).ok()?, symbol.st_value as usize))
        };
        Self { address, found: find() }
    }

    /// The name as the linker has it.
    pub fn mangled(self) -> Option<&'static str> {
        self.found.map(|(name, _)| name)
    }

    fn start(self) -> Option<usize> {
        self.found.map(|(_, start)| start)
    }
}

impl fmt::Display for Symbol {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Some((name, start)) = self.found else { return f.write_str("?") };
        write!(f, "{:#}+{:#x}", rustc_demangle::demangle(name), self.address - start)
    }
}

/// The address of each call that led to the caller, the latest first.
#[inline(always)]
pub fn callers() -> impl Iterator<Item = usize> {
    let record;
    // SAFETY: this only reads a register.
    unsafe { asm!("mov {}, x29", out(reg) record, options(nomem, nostack, preserves_flags)) };
    callers_from(record)
}

/// The instruction that was interrupted, and then each call that led to it.
pub(crate) fn backtrace(frame: &Frame) -> impl Iterator<Item = usize> + use<> {
    // A function that has made no frame record yet has its caller in x30 alone.
    let in_another = Symbol::at(frame.x[30]).start() != Symbol::at(frame.pc).start();
    let leaf =
        Some(frame.x[30].wrapping_sub(4)).filter(|&lr| in_another && callers_from(frame.x[29]).next() != Some(lr));
    [frame.pc].into_iter().chain(leaf).chain(callers_from(frame.x[29]))
}

/// Follows frame records for as long as they are on this core's stacks.
fn callers_from(mut record: usize) -> impl Iterator<Item = usize> {
    let stacks = layout::stacks(cpu::id());
    core::iter::from_fn(move || {
        let on_stack = stacks.iter().any(|stack| (stack.start..=stack.end - 16).contains(&record));
        // SAFETY: the two words are mapped and aligned.
        let read = || unsafe { ptr::with_exposed_provenance::<[usize; 2]>(record).read_volatile() };
        let [next, link] = (on_stack && record.is_multiple_of(8)).then(read)?;
        record = next;
        link.checked_sub(4)
    })
}

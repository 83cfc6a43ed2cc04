//! Checking a device tree's structure, which the `fdt` crate takes on trust in places.
//!
//! `dtoolkit` checks a tree in one call, but refuses names of more than 31 characters, and real trees
//! have those. `fdt-raw` and `fdt-rs` check only the header before they read.

use alloc::vec::Vec;
use core::ops::Range;

use super::machine::MAX_RANGES;
use super::machine::TreeError::{self, Damaged};

/// The arm64 boot protocol allows no larger tree.
pub(crate) const MAX_SIZE: usize = 2 << 20;
pub(crate) const HEADER_SIZE: usize = 40;

const MAGIC: usize = 0xd00d_feed;
const MAX_DEPTH: usize = 32;
/// Properties can share a name, so without a limit a tree could take hours to read.
const MAX_NAME: usize = 255;

const BEGIN_NODE: usize = 1;
const END_NODE: usize = 2;
const PROPERTY: usize = 3;
const NOP: usize = 4;
const END: usize = 9;

fn word(bytes: &[u8], offset: usize) -> Option<usize> {
    Some(u32::from_be_bytes(*bytes.get(offset..)?.first_chunk()?) as usize)
}

/// The name that starts at an offset and ends with a zero byte.
fn name(bytes: &[u8], offset: usize) -> Option<&str> {
    core::ffi::CStr::from_bytes_until_nul(bytes.get(offset..)?.chunks(MAX_NAME + 1).next()?).ok()?.to_str().ok()
}

/// The size that a tree's header gives it.
pub(crate) fn total_size(header: &[u8]) -> Result<usize, TreeError> {
    if word(header, 0) != Some(MAGIC) {
        return Err(TreeError::Missing);
    }
    word(header, 4).filter(|size| (HEADER_SIZE..=MAX_SIZE).contains(size)).ok_or(Damaged("its size is out of range"))
}

/// What checking a tree finds out.
pub(super) struct Structure {
    /// How many nodes there are.
    pub(super) nodes: usize,
    /// The entries of the memory reservation block.
    pub(super) reservations: Vec<Range<u64>>,
}

/// Checks the header and every token.
pub(super) fn structure(blob: &[u8]) -> Result<Structure, TreeError> {
    let blob = blob.get(..total_size(blob)?).ok_or(Damaged("it is cut short"))?;
    let field = |index: usize| word(blob, 4 * index).unwrap_or(0);
    if field(5) < 17 || field(6) > 17 {
        return Err(Damaged("its version is not 17"));
    }
    let block = |start: usize, len| blob.get(start..start + len).ok_or(Damaged("a block lies outside it"));
    if !(field(2) | field(9)).is_multiple_of(4) {
        return Err(Damaged("its structure block is misaligned"));
    }
    let nodes =
        tokens(block(field(2), field(9))?, block(field(3), field(8))?).ok_or(Damaged("its nodes are malformed"))?;

    let (numbers, _) = blob.get(field(4)..).unwrap_or_default().as_chunks();
    let mut entries = numbers.as_chunks().0.iter().map(|entry: &[_; 2]| entry.map(u64::from_be_bytes));
    let count = entries.position(|entry| entry == [0, 0]).filter(|&count| count <= MAX_RANGES);
    let count = count.ok_or(Damaged("its list of reserved memory does not end"))?;
    let entries = numbers.as_chunks().0[..count].iter().map(|entry: &[_; 2]| entry.map(u64::from_be_bytes));
    Ok(Structure { nodes, reservations: entries.map(|[start, size]| start..start.saturating_add(size)).collect() })
}

/// Counts the nodes, if there is one root, without a name, and each node's properties come before
/// its children.
fn tokens(block: &[u8], strings: &[u8]) -> Option<usize> {
    let (mut offset, mut depth, mut nodes, mut last) = (0, 0, 0, END);
    loop {
        let token = word(block, offset)?;
        let len = match token {
            BEGIN_NODE if depth < MAX_DEPTH && (depth > 0 || last == END) => {
                (depth, nodes) = (depth + 1, nodes + 1);
                name(block, offset + 4).filter(|name| name.is_empty() == (depth == 1))?.len() + 1
            }
            PROPERTY if matches!(last, BEGIN_NODE | PROPERTY) => {
                name(strings, word(block, offset + 8)?)?;
                8 + word(block, offset + 4)?
            }
            END_NODE => {
                depth = depth.checked_sub(1)?;
                0
            }
            NOP => 0,
            END => return (depth == 0 && last == END_NODE).then_some(nodes),
            _ => return None,
        };
        (offset, last) = (offset + 4 + len.next_multiple_of(4), if token == NOP { last } else { token });
    }
}

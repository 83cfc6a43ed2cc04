//! Which bytes have been handed out.

use std::collections::BTreeMap;
use std::ptr::NonNull;

use crate::machine::{peek, poke};

/// The size of each live block, by its address. Each block is filled with a byte of its own.
#[derive(Default)]
pub struct Ledger(BTreeMap<usize, usize>);

impl Ledger {
    /// What a block at this address is filled with. It is never 0.
    pub fn byte(block: NonNull<u8>) -> u8 {
        1 + (block.addr().get() / 8 % 251) as u8
    }

    pub fn add(&mut self, block: NonNull<u8>, size: usize) {
        if size == 0 {
            return;
        }
        let start = block.addr().get();
        let before = self.0.range(..start + size).next_back();
        assert!(before.is_none_or(|(other, len)| other + len <= start), "handed out twice");
        self.0.insert(start, size);
        poke(block, 0, Self::byte(block), size);
    }

    pub fn remove(&mut self, block: NonNull<u8>, size: usize) {
        if size > 0 {
            assert_eq!(self.0.remove(&block.addr().get()), Some(size));
            assert!(is_filled(block, 0..size, Self::byte(block)), "a live object changed");
        }
    }
}

pub fn is_filled(block: NonNull<u8>, bytes: std::ops::Range<usize>, byte: u8) -> bool {
    bytes.is_empty() || peek(block, bytes.start as isize, bytes.len()) == vec![byte; bytes.len()]
}

//! Patterns that show whether an object has changed, and the random numbers that drive tests.

use core::ptr::NonNull;

/// Marsaglia's xorshift64.
pub struct Xorshift(pub u64);

impl Xorshift {
    /// Spreads any seed, 0 included, into a good state.
    pub fn new(seed: u64) -> Self {
        Self(seed.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1)
    }

    #[inline(always)]
    pub fn next(&mut self) -> u64 {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        self.0
    }

    pub fn below(&mut self, bound: usize) -> usize {
        (self.next() >> 16) as usize % bound
    }
}

/// The word that fills an object. It depends on the address, so no two live objects share one.
fn word(object: NonNull<u8>) -> u64 {
    Xorshift::new(object.addr().get() as u64).0
}

/// # Safety
/// The `len` bytes at `object` are the caller's, and are aligned to 8.
pub unsafe fn fill(object: NonNull<u8>, len: usize) {
    let word = word(object);
    // SAFETY: the caller's promise.
    unsafe {
        (0..len / 8).for_each(|n| object.cast::<u64>().add(n).write(word));
        (len / 8 * 8..len).for_each(|n| object.add(n).write(word as u8));
    }
}

/// Whether the bytes are as [`fill`] left them.
///
/// # Safety
/// As for `fill`.
pub unsafe fn holds(object: NonNull<u8>, len: usize) -> bool {
    // SAFETY: the caller's promise.
    unsafe { is_all(object, len, word(object)) }
}

/// Whether the bytes are all zero.
///
/// # Safety
/// As for [`fill`].
pub unsafe fn is_zero(object: NonNull<u8>, len: usize) -> bool {
    // SAFETY: the caller's promise.
    unsafe { is_all(object, len, 0) }
}

/// # Safety
/// As for [`fill`].
unsafe fn is_all(object: NonNull<u8>, len: usize, word: u64) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        (0..len / 8).all(|n| object.cast::<u64>().add(n).read() == word)
            && (len / 8 * 8..len).all(|n| object.add(n).read() == word as u8)
    }
}

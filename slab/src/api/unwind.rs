//! Keeping a panic from leaving code that cannot be abandoned halfway.

/// Runs `f`, and ends the program if it panics: a panic cannot leave an `extern "C"` function.
#[inline(always)]
pub(crate) fn no_unwind<T>(f: impl FnOnce() -> T) -> T {
    #[inline(always)]
    extern "C" fn call<T, F: FnOnce() -> T>(f: F) -> T {
        f()
    }
    call(f)
}

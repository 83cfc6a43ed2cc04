//! Keeping a panic from leaving code that cannot be abandoned halfway.

use scopeguard::ScopeGuard;

/// Gives `f` every item, even if it panics on one. As when a `Vec` is dropped, a second panic ends the program.
#[inline(always)]
pub(crate) fn for_each_despite_panic<T>(items: impl Iterator<Item = T>, f: impl Fn(T)) {
    let mut rest = scopeguard::guard(items, |rest| rest.for_each(&f));
    for item in &mut *rest {
        f(item);
    }
    ScopeGuard::into_inner(rest);
}

/// Runs `f`, and ends the program if it panics: a panic cannot leave an `extern "C"` function.
#[inline(always)]
pub(crate) fn no_unwind<T>(f: impl FnOnce() -> T) -> T {
    #[inline(always)]
    extern "C" fn call<T, F: FnOnce() -> T>(f: F) -> T {
        f()
    }
    call(f)
}

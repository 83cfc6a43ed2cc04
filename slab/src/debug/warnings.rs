//! Keeping a warning that has many occasions from flooding the log.

#![deny(unsafe_code)]

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use core::time::Duration;

/// With a clock, a warning is given at most this many seconds after the last.
const SECONDS_APART: u32 = 5;

/// Without one, it is given on the first few occasions, and then each time their number doubles.
const FIRST_FEW: u32 = 10;

pub(crate) struct Limiter {
    occasions: AtomicU32,
    /// The second from which the next warning may be given.
    next: AtomicU32,
}

impl Limiter {
    pub(crate) const fn new() -> Self {
        Self { occasions: AtomicU32::new(0), next: AtomicU32::new(0) }
    }

    /// Whether to warn on this occasion. A time of zero means that there is no clock.
    pub(crate) fn is_due(&self, now: Duration) -> bool {
        if now.is_zero() {
            let occasion = self.occasions.fetch_add(1, Relaxed).wrapping_add(1);
            return occasion <= FIRST_FEW || occasion.is_power_of_two();
        }
        let second = u32::try_from(now.as_secs()).unwrap_or(u32::MAX);
        let postpone = |next| (second >= next).then(|| second.saturating_add(SECONDS_APART));
        self.next.fetch_update(Relaxed, Relaxed, postpone).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn warnings_are_spaced_by_the_clock_or_else_by_their_count() {
        let limiter = Limiter::new();
        assert!((1..=100).filter(|_| limiter.is_due(Duration::ZERO)).eq((1..=10).chain([16, 32, 64])));
        assert!((1..=12).filter(|&second| limiter.is_due(Duration::from_secs(second))).eq([1, 6, 11]));
    }
}

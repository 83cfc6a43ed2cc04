//! Following an address that may lead anywhere, on a platform whose pages can [leave](crate::api::elastic::Elastic).
//!
//! A live block keeps its pages and their descriptors, so an ordinary free needs none of this. It is for
//! stray pointers, damaged links and the addresses that inspection is asked about.

use super::machine::Machine;
use crate::api::platform::Platform;

/// Keeps every page and descriptor where it is. What would have left meanwhile leaves when this is dropped, so
/// no lock may be held then.
pub(crate) struct Look<'m, P: Platform>(&'m Machine<P>);

impl<P: Platform> Machine<P> {
    #[inline]
    pub(crate) fn look(&self) -> Look<'_, P> {
        if let Some(elastic) = self.platform.elastic() {
            elastic.start_looking();
        }
        Look(self)
    }
}

impl<P: Platform> Drop for Look<'_, P> {
    #[inline]
    fn drop(&mut self) {
        if let Some(elastic) = self.0.platform.elastic() {
            // SAFETY: each guard has started one look, and its holder is done.
            unsafe { elastic.stop_looking() };
            elastic.settle(self.0.config(), self.0.pages_held());
        }
    }
}

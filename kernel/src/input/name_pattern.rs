//! Choosing caches by name.

use flagstone_slab::Name;

/// Whether a pattern chooses a name. With `*` or `?` in it, it stands for the whole name, as in
/// `slab_debug`. Otherwise it may be any part of it.
pub fn chooses(pattern: &str, name: &Name) -> bool {
    if pattern.contains(['*', '?']) { name.matches(pattern) } else { name.contains(pattern) }
}

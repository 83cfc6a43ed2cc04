//! Which of the monitor's commands does what a line of Linux's C, or of its shell, would.
//!
//! Such a line is not run, since its arguments are seldom ours. The error gives our form instead.

use super::help::{self, Help};

/// Pieces of a line, and the command that they point to. The first row whose pieces are all there
/// decides.
const COUNTERPARTS: [(&[&str], &str); 23] = [
    (&["kmem_cache_create"], "create"),
    (&["KMEM_CACHE("], "create"),
    (&["kmem_cache_alloc"], "alloc"),
    (&["kmem_cache_zalloc"], "alloc"),
    (&["kmem_cache_free"], "kfree"),
    (&["kmem_cache_shrink"], "shrink"),
    (&["kmem_cache_destroy"], "destroy"),
    (&["kmalloc_"], "kmalloc"),
    (&["kzalloc"], "kmalloc"),
    (&["kcalloc"], "kmalloc"),
    (&["get_free_page"], "alloc_pages"),
    (&["echo", "/proc/slabinfo"], "tune"),
    (&["/proc/slabinfo"], "slabinfo"),
    (&["/proc/buddyinfo"], "buddyinfo"),
    (&["/proc/pagetypeinfo"], "pagetypeinfo"),
    (&["/proc/zoneinfo"], "zoneinfo"),
    (&["/proc/meminfo"], "meminfo"),
    (&["/proc/lock_stat"], "lockstat"),
    (&["drop_caches"], "shrink"),
    (&["/sys/kernel/slab", "/shrink"], "shrink"),
    (&["/sys/kernel/slab", "/validate"], "validate"),
    (&["echo", "/sys/kernel/slab"], "tune"),
    (&["/sys/kernel/slab"], "show"),
];

/// The command for a line that has one of Linux's functions or files in it, or that has a name
/// which we share with Linux where no command can stand: `sudo slabtop`, or `p = kmalloc(8, …)`.
pub fn counterpart(line: &str) -> Option<&'static Help> {
    let listed = COUNTERPARTS.iter().find(|(pieces, _)| pieces.iter().all(|piece| line.contains(piece)));
    let run_as_root = || line.strip_prefix("sudo ")?.split_whitespace().next();
    let called = || line.split_once('(')?.0.trim_end().rsplit([' ', '=']).next();
    help::find(listed.map(|&(_, name)| name).or_else(run_as_root).or_else(called)?)
}

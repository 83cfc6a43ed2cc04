//! How much a cache keeps at hand.

/// Some of a cache's settings, under the names that [`show`](crate::KmemCache::show) gives them. One
/// that is `None` is left as it is by [`set_policy`](crate::KmemCache::set_policy).
///
/// ```
/// # use flagstone_slab::*;
/// fn keep_little<P: Platform>(cache: &KmemCache<P, Slub>) -> Result<(), Error> {
///     let mut policy = Policy::default();
///     policy.cpu_partial = Some(0);
///     policy.min_partial = Some(1);
///     cache.set_policy(policy)
/// }
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Policy {
    /// SLAB: how many objects a CPU's array holds.
    pub limit: Option<usize>,
    /// SLAB: how many objects a refill or a flush moves.
    pub batchcount: Option<usize>,
    /// SLAB: how many batches each node's shared array holds.
    pub shared: Option<usize>,
    /// SLUB: about how many free objects a CPU keeps in partial slabs.
    pub cpu_partial: Option<usize>,
    /// How many partial slabs a node must have before it releases one that has become empty.
    pub min_partial: Option<usize>,
    /// How many objects a sheaf holds.
    pub sheaf_capacity: Option<usize>,
    /// How many times in 100 a node that is short of objects looks for them on the others.
    pub remote_node_defrag_ratio: Option<usize>,
}

impl Policy {
    /// SLAB's three settings, in the order of Linux's `/proc/slabinfo`.
    #[doc(alias = "tunables")]
    pub fn arrays(limit: usize, batchcount: usize, shared: usize) -> Self {
        Self { limit: Some(limit), batchcount: Some(batchcount), shared: Some(shared), ..Self::default() }
    }

    /// The names of the settings that it changes.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &'static str> {
        let all = [
            ("limit", self.limit),
            ("batchcount", self.batchcount),
            ("shared", self.shared),
            ("cpu_partial", self.cpu_partial),
            ("min_partial", self.min_partial),
            ("sheaf_capacity", self.sheaf_capacity),
            ("remote_node_defrag_ratio", self.remote_node_defrag_ratio),
        ];
        all.into_iter().filter_map(|(key, value)| value.map(|_| key))
    }
}

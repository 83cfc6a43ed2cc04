//! One build measures one allocator, which `--cfg 'heap="slub"'` chooses.

pub type Chosen = cfg_select! {
    heap = "slab" => flagstone_slab::Slab,
    heap = "slob" => flagstone_slab::Slob,
    heap = "sheaves" => flagstone_slab::Sheaves,
    heap = "tuned" => flagstone_slab::Tuned,
    _ => flagstone_slab::Slub,
};

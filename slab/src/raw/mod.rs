//! The layer where addresses become pointers. Each type here proves something to those above:
//!
//! | Holding a | Proves that |
//! |---|---|
//! | [`Cpu`](cpu::Cpu) | Interrupts are masked, and nothing else acts as that CPU |
//! | [`AllCpus`](cpu::AllCpus) | The holder may act as any CPU in turn |
//! | [`Unused`](cpu::Unused) | Nobody else uses the cache |
//! | [`Abandoned`](cpu::Abandoned) | None of the cache's objects is in use, or will be |
//! | [`NodeId`](topology::NodeId) | The node exists |
//! | [`Slot`](slot::Slot) | The slot is the holder's alone |
//! | [`SlotRef`](slot::SlotRef) | The slot stays where it is, whoever has it |
//! | [`OwnRow`](slot::OwnRow) | Nobody else has any of the slots |
//! | [`InPage`](machine::InPage) | The address has a page descriptor |
//! | [`Look`](look::Look) | No page or descriptor leaves the platform |
//! | [`OwnPages`](pages::OwnPages) | The pages are the holder's alone, to mark, resize or give back |
//! | [`NewSlab`](slab::NewSlab) | Nobody else knows of the slab |
//! | [`EmptySlab`](slab::EmptySlab) | None of the slab's slots is out, and nobody can find it |
//! | [`Unlisted`](list::Unlisted) | The slab is on no list, and only the holder can put it on one |
//! | [`Held`](list::Held), [`Listed`](list::Listed) | The slab stays with its holder, or on its list |
//! | [`OwnBlock`](own_block::OwnBlock), [`OwnBox`](own_block::OwnBox) | The memory is from kmalloc, and is the holder's alone |

pub(crate) mod cell;
pub(crate) mod cpu;
pub(crate) mod gauge;
pub(crate) mod index;
pub(crate) mod list;
pub(crate) mod lock;
pub(crate) mod look;
pub(crate) mod machine;
pub(crate) mod memory;
pub(crate) mod own_block;
pub(crate) mod page;
pub(crate) mod pages;
pub(crate) mod per_cpu;
pub(crate) mod per_node;
pub(crate) mod random;
pub(crate) mod sheaf;
pub(crate) mod slab;
pub(crate) mod slot;
pub(crate) mod slot_stack;
pub(crate) mod topology;

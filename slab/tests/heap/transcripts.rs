//! Scripts that were run on Linux, with every word that it answered. `recorded/README.md` has the
//! format.

use std::collections::{HashMap, VecDeque};
use std::ptr::NonNull;
use std::time::Duration;

use flagstone_slab::*;

use crate::machine::*;

/// A line of a script, word by word.
struct Command<'a>(Vec<&'a str>);

impl Command<'_> {
    fn number(&self, position: usize) -> usize {
        self.0[position].parse().unwrap()
    }

    fn has(&self, switch: &str) -> bool {
        self.0.contains(&switch)
    }

    fn option(&self, key: &str) -> Option<usize> {
        self.0.iter().find_map(|word| word.strip_prefix(key)?.strip_prefix('=')).map(|value| value.parse().unwrap())
    }
}

/// A cache that the script has made.
struct Record<B: Backend> {
    cache: Cache<Machine, B>,
    /// The live objects, the oldest first.
    kept: VecDeque<NonNull<u8>>,
}

/// Does what the commands of a transcript say, as the kernel's monitor would.
struct Player<'a, B: Backend> {
    heap: &'a Booted<B>,
    records: HashMap<&'a str, Record<B>>,
    /// The last block of `kmalloc`, and the blocks that `let` has named.
    last: Option<NonNull<u8>>,
    blocks: HashMap<&'a str, NonNull<u8>>,
    clock: Duration,
}

impl<'a, B: Backend> Player<'a, B> {
    fn new(heap: &'a Booted<B>) -> Self {
        Self { heap, records: HashMap::new(), last: None, blocks: HashMap::new(), clock: Duration::ZERO }
    }

    /// Runs a command on the CPU that it names, and returns what it would print.
    fn run(&mut self, line: &'a str) -> String {
        let command = Command(line.split_whitespace().collect());
        on(command.option("cpu").unwrap_or(0), || self.obey(&command))
    }

    fn obey(&mut self, command: &Command<'a>) -> String {
        match command.0[..] {
            ["create", name, ..] => return self.create(name, command),
            ["alloc", name, ..] => return self.alloc(name, command),
            ["kmalloc", ..] => return self.kmalloc(command),
            ["show", name] => return self.records[name].cache.show().to_string(),
            ["free", name, ..] => self.free(name, command),
            ["let", name] => assert!(self.blocks.insert(name, self.last.unwrap()).is_none()),
            ["kfree", name] => self.heap.kfree(self.blocks.remove(&name[1..]).unwrap()),
            ["shrink", name] => self.records[name].cache.shrink().unwrap(),
            ["tune", name, ..] => {
                let policy = Policy::arrays(command.number(2), command.number(3), command.number(4));
                self.records[name].cache.set_policy(policy).unwrap();
            }
            ["reap"] => {
                self.clock += Duration::from_secs(2);
                (0..4).for_each(|cpu| on(cpu, || self.heap.reap(self.clock).unwrap()));
            }
            ["destroy", name] => {
                assert_eq!(self.heap.validate(), Ok(0));
                self.records.remove(name).unwrap().cache.destroy().unwrap();
            }
            _ => panic!("unknown command {:?}", command.0),
        }
        String::new()
    }

    fn create(&mut self, name: &'a str, command: &Command) -> String {
        let mut spec = Spec::new(name, command.number(2)).align(command.option("align").unwrap_or(0));
        let switches = [
            ("hwcache", CacheFlags::HWCACHE_ALIGN),
            ("reclaim", CacheFlags::RECLAIM_ACCOUNT),
            ("dma", CacheFlags::DMA),
        ];
        for (_, flag) in switches.into_iter().filter(|(switch, _)| command.has(switch)) {
            spec = spec.flags(flag);
        }
        if command.has("ctor") {
            spec = spec.ctor(fill_ctor);
        }
        let cache = self.heap.create(spec).unwrap();
        let own_name = KmemCache::name(&cache);
        self.records.insert(name, Record { cache, kept: VecDeque::new() });
        format!("merged={}", if own_name == name { "none" } else { &own_name })
    }

    fn alloc(&mut self, name: &str, command: &Command) -> String {
        let Record { cache, kept } = self.records.get_mut(name).unwrap();
        let node = command.option("node");
        for _ in 0..command.number(2) {
            kept.push_back(node.map_or_else(|| cache.alloc(KERNEL), |node| cache.alloc_node(KERNEL, node)).unwrap());
        }
        let last = *kept.back().unwrap();
        self.place(last)
    }

    fn kmalloc(&mut self, command: &Command) -> String {
        let flags = if command.has("dma") { KERNEL | AllocFlags::DMA } else { KERNEL };
        let block = *self.last.insert(self.heap.kmalloc(command.number(1), flags).unwrap());
        // SAFETY: the block has just been allocated.
        format!("{} usable={}", self.place(block), unsafe { self.heap.ksize(block.as_ptr()) })
    }

    fn place(&self, object: NonNull<u8>) -> String {
        let address = object.addr().get();
        let found = self.heap.whatis(address).unwrap();
        format!("offset={} node={}", address - found.slab.start, found.node)
    }

    fn free(&mut self, name: &str, command: &Command) {
        let Record { cache, kept } = self.records.get_mut(name).unwrap();
        let count = if command.has("all") { kept.len() } else { command.number(2) };
        let (newest, every) = (command.has("newest"), command.option("every").unwrap_or(1));
        for freed in 0..count {
            let object = if newest { kept.pop_back() } else { kept.remove(freed * (every - 1)) };
            cache.give([object.unwrap()]);
        }
    }
}

/// The node that a line of `show` is about, if it is about one.
fn node_of(line: &str) -> Option<&str> {
    line.split_whitespace().next().filter(|word| word.starts_with("node="))
}

/// Plays a transcript, on the fast paths and again on the watched ones. Returns how many lines of
/// answers it has.
pub fn play<B: Backend>(transcript: &str, plan: Plan) -> usize {
    for statistics in [false, true] {
        let heap = plan.clone().and(|config| config.statistics = statistics).boot::<B>();
        let mut player = Player::new(&heap);
        let mut answer = String::new();
        for (number, line) in (1..).zip(transcript.lines()) {
            if let Some(command) = line.strip_prefix("> ") {
                answer = player.run(command);
                continue;
            }
            let ours: Vec<_> = answer.lines().filter(|ours| node_of(ours) == node_of(line)).collect();
            let ours = words(ours.join("\n"));
            for (key, value) in words(line) {
                assert_eq!(ours.get(&key), Some(&value), "{key} in line {number}, {line}, of:\n{answer}");
            }
        }
        assert!(player.records.is_empty() && player.blocks.is_empty(), "the transcript is cut short");
    }
    transcript.lines().filter(|line| !line.starts_with('>')).count()
}

fn one_node() -> Plan {
    Plan::small(256 * MIB)
}

fn two_nodes() -> Plan {
    Plan::two_nodes(128 * MIB)
}

#[test]
fn slab_answers_as_linux_does_on_two_nodes() {
    assert!(play::<Slab>(include_str!("recorded/slab-two-nodes.txt"), two_nodes()) > 1000);
}

#[test]
fn slab_answers_as_linux_does_while_it_is_tuned_and_reaped() {
    assert!(play::<Slab>(include_str!("recorded/slab-upkeep.txt"), one_node()) > 1000);
}

#[test]
fn slab_answers_as_linux_does_while_it_is_tuned_and_reaped_on_two_nodes() {
    assert!(play::<Slab>(include_str!("recorded/slab-two-nodes-upkeep.txt"), two_nodes()) > 1000);
}

#[test]
fn slab_merges_as_linux_does() {
    assert_eq!(play::<Slab>(include_str!("recorded/slab-merging.txt"), Plan::merging()), 1000);
}

#[test]
fn slub_merges_as_linux_does() {
    assert_eq!(play::<Slub>(include_str!("recorded/slub-merging.txt"), Plan::merging()), 1000);
}

#[test]
fn slub_answers_as_linux_does_on_two_nodes() {
    assert!(play::<Slub>(include_str!("recorded/slub-two-nodes.txt"), two_nodes()) > 1000);
}

#[test]
fn slub_answers_as_linux_does() {
    assert!(play::<Slub>(include_str!("recorded/slub-steps.txt"), one_node()) > 1000);
}

#[test]
fn sheaves_lays_caches_out_as_linux_does() {
    assert!(play::<Sheaves>(include_str!("recorded/sheaves-geometry.txt"), one_node()) > 1000);
}

#[test]
fn sheaves_answers_as_linux_does() {
    assert!(play::<Sheaves>(include_str!("recorded/sheaves-steps.txt"), one_node()) > 1000);
}

#[test]
fn sheaves_answers_as_linux_does_when_frees_are_scattered() {
    assert!(play::<Sheaves>(include_str!("recorded/sheaves-scatter.txt"), one_node()) > 1000);
}

#[test]
fn sheaves_answers_as_linux_does_on_two_nodes() {
    assert!(play::<Sheaves>(include_str!("recorded/sheaves-two-nodes.txt"), two_nodes()) > 1000);
}

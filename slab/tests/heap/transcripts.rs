//! Scripts that were run on Linux, with every word that it answered. `recorded/README.md` has the
//! format.

use std::collections::VecDeque;
use std::ptr::NonNull;
use std::time::Duration;

use flagstone_slab::*;

use crate::machine::*;

/// Does what the commands of a transcript say, to its one cache.
struct Player<'a, B: Backend> {
    heap: &'a Booted<B>,
    cache: Option<Cache<Machine, B>>,
    /// The live objects, the oldest first.
    kept: VecDeque<NonNull<u8>>,
    clock: Duration,
}

impl<B: Backend> Player<'_, B> {
    fn cache(&self) -> &Cache<Machine, B> {
        self.cache.as_ref().expect("the script makes its cache first")
    }

    /// Runs a command, and returns what it would print.
    fn run(&mut self, command: &str) -> String {
        let options = words(command);
        let option = |key: &str| options.get(key).map(|value| value.parse::<usize>().unwrap());
        let arguments: Vec<_> = command.split_whitespace().collect();
        let number = |n: usize| arguments[n].parse::<usize>().unwrap();
        match arguments[0] {
            "create" => self.create(number(2), option("align").unwrap_or(0), &arguments[3..]),
            "alloc" => return on(option("cpu").unwrap(), || self.alloc(number(2), option("node"))),
            "free" => {
                let count = if arguments[2] == "all" { self.kept.len() } else { number(2) };
                let objects = self.pick(count, arguments.contains(&"newest"), option("every").unwrap_or(1));
                on(option("cpu").unwrap_or(0), || self.cache().give(objects));
            }
            "show" => return self.cache().show().to_string(),
            "shrink" => self.cache().shrink().unwrap(),
            "tune" => {
                let tunables = Policy::arrays(number(2), number(3), number(4));
                self.cache().set_policy(tunables).unwrap();
            }
            "reap" => {
                self.clock += Duration::from_secs(2);
                (0..4).for_each(|cpu| on(cpu, || self.heap.reap(self.clock).unwrap()));
            }
            "destroy" => {
                assert_eq!(self.heap.validate(), Ok(0));
                self.cache.take().unwrap().destroy().unwrap();
            }
            other => panic!("unknown command {other}"),
        }
        String::new()
    }

    fn create(&mut self, size: usize, align: usize, switches: &[&str]) {
        let mut spec = Spec::new("s", size).align(align);
        if switches.contains(&"hwcache") {
            spec = spec.flags(CacheFlags::HWCACHE_ALIGN);
        }
        if switches.contains(&"ctor") {
            spec = spec.ctor(fill_ctor);
        }
        self.cache = Some(self.heap.create(spec).unwrap());
    }

    fn alloc(&mut self, count: usize, node: Option<usize>) -> String {
        for _ in 0..count {
            let object = node.map_or_else(|| self.cache().alloc(KERNEL), |node| self.cache().alloc_node(KERNEL, node));
            self.kept.push_back(object.unwrap());
        }
        let address = self.kept.back().unwrap().addr().get();
        let found = self.heap.whatis(address).unwrap();
        format!("offset={} node={}", address - found.slab.start, found.node)
    }

    /// Takes objects out of those kept, in the order in which they are to be freed.
    fn pick(&mut self, count: usize, newest: bool, every: usize) -> Vec<NonNull<u8>> {
        let index = |picked: usize, kept: usize| if newest { kept - 1 } else { picked * (every - 1) };
        (0..count).map(|picked| self.kept.remove(index(picked, self.kept.len())).unwrap()).collect()
    }
}

/// The node that a line of `show` is about, if it is about one.
fn node_of(line: &str) -> Option<&str> {
    line.split_whitespace().next().filter(|word| word.starts_with("node="))
}

/// Plays a transcript, on the fast paths and again on the watched ones. Returns how many lines of
/// answers it has.
fn play<B: Backend>(transcript: &str, plan: Plan) -> usize {
    for statistics in [false, true] {
        let heap = plan.clone().and(|config| config.statistics = statistics).boot::<B>();
        let mut player = Player { heap: &heap, cache: None, kept: VecDeque::new(), clock: Duration::ZERO };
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
        assert!(player.cache.is_none(), "the transcript is cut short");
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

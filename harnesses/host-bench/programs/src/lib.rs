//! Ordinary programs, which know nothing of their allocator.

use std::collections::{BTreeMap, HashMap};
use std::hint::black_box;
use std::sync::mpsc;
use std::thread;

use serde_json::{Value, json};

/// A program returns a figure of its work, which must be the same on every allocator.
pub type Program = fn() -> usize;

/// Each program, by name.
pub const PROGRAMS: [(&str, Program); 5] =
    [("json", json), ("syntax", syntax), ("regex", regex), ("maps", maps), ("packets", packets)];

/// Pseudo-random numbers and words.
struct Dice(u64);

impl Dice {
    fn new() -> Self {
        Self(88_172_645_463_325_252)
    }

    fn below(&mut self, bound: usize) -> usize {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        (((self.0 >> 32) * bound as u64) >> 32) as usize
    }

    fn word(&mut self, longest: usize) -> String {
        (0..2 + self.below(longest - 1)).map(|_| char::from(b'a' + self.below(26) as u8)).collect()
    }
}

/// Parses a document of 1 MB, and prints it again.
fn json() -> usize {
    let mut dice = Dice::new();
    let records = (0..4000).map(|id| {
        let tags = Vec::from_iter((0..dice.below(8)).map(|_| dice.word(12)));
        let replies = Vec::from_iter((0..dice.below(4)).map(|_| json!({"by": dice.word(10), "text": dice.word(80)})));
        let user = json!({"name": dice.word(20), "followers": dice.below(10_000)});
        json!({"id": id, "user": user, "text": dice.word(140), "tags": tags, "replies": replies})
    });
    let text = Value::from_iter(records).to_string();
    (0..20).map(|_| serde_json::from_str::<Value>(&text).expect("it is JSON").to_string().len()).sum()
}

/// Parses Rust, and clones the tree.
fn syntax() -> usize {
    let source = include_str!("lib.rs").replace("//!", "//").repeat(20);
    let parse = |_| {
        let tree = syn::parse_file(&source).expect("it is Rust");
        black_box(tree.clone()).items.len()
    };
    (0..10).map(parse).sum()
}

/// Compiles patterns and tries them, keeping the last few.
fn regex() -> usize {
    let mut dice = Dice::new();
    let mut kept = vec![None; 16];
    let compile = |n: usize| {
        let [a, b, c] = [(); 3].map(|()| dice.word(8));
        let pattern = match n % 4 {
            0 => format!(r"(?i){a}|{b}|{c}\d+"),
            1 => format!(r"^(?<user>[\w.]+)@{a}\.({b}|{c})$"),
            2 => format!(r"(\d{{4}})-(\d{{2}})-(\d{{2}}) {a}: (.*{b})"),
            _ => format!(r"({a}[a-f0-9]{{2,12}}|{b}\s*=\s*[^;]+;)+{c}"),
        };
        let regex = kept[n % 16].insert(regex::Regex::new(&pattern).expect("it is a pattern"));
        usize::from(regex.is_match(&format!("2024-01-02 {a}: me@{a}.{b}")))
    };
    (0..800).map(compile).sum()
}

/// Builds an index whose strings and vectors grow, drops part of it, and sorts the rest.
fn maps() -> usize {
    let mut dice = Dice::new();
    let round = |_| {
        let mut index = HashMap::<String, (String, Vec<u32>)>::new();
        for place in 0..250_000 {
            let among = 1 + dice.below(50_000);
            let key = format!("key-{}", dice.below(among));
            if place % 16 == 0 {
                index.remove(&key);
                continue;
            }
            let (text, places) = index.entry(key).or_default();
            text.push_str(&dice.word(24));
            places.push(place);
        }
        let sorted = BTreeMap::from_iter(index);
        sorted.values().map(|(text, places)| text.len() + places.len()).sum::<usize>()
    };
    (0..3).map(round).sum()
}

/// One thread makes packets, and another reads and frees them. They pass 256 at a time, as from a
/// network card's ring.
fn packets() -> usize {
    let (sender, receiver) = mpsc::sync_channel::<Vec<Vec<u8>>>(16);
    let consumer = thread::spawn(|| receiver.into_iter().flatten().map(|packet| usize::from(packet[20])).sum());
    let mut dice = Dice::new();
    for _ in 0..5000 {
        let packet = |_| {
            let longest = [64, 200, 600, 1500][dice.below(4)];
            vec![1 + dice.below(255) as u8; 40 + dice.below(longest - 40)]
        };
        sender.send((0..256).map(packet).collect()).expect("the consumer is there");
    }
    drop(sender);
    consumer.join().expect("the consumer has not panicked")
}

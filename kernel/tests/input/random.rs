//! No input panics a reader. Good input is damaged at random, since pure noise gets nowhere.

use flagstone::input::addresses::Addresses;
use flagstone::input::editor::Editor;
use flagstone::input::help::HELP;
use flagstone::input::params::Params;
use flagstone::input::trace::{Action, Trace};
use flagstone::input::{command, script};
use flagstone_boot::Machine;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::trace::{FORMS, MORE_FORMS, gzip};
use crate::virt::{MIB, RAM, Tree};

fn damaged(good: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![any::<u8>(), select(&b"\0\x01\x02\x03\x04\xff \n:=[]9."[..])];
    prop::collection::vec((any::<Index>(), byte, 0..40usize), 0..6).prop_map(move |changes| {
        let mut bytes = good.clone();
        for (place, byte, how) in changes {
            let at = place.index(bytes.len());
            match how {
                0 => bytes.truncate(at + 1),
                1..6 => drop(bytes.splice(at..at, vec![byte; 4 * how])),
                _ => bytes[at] = byte,
            }
        }
        bytes
    })
}

fn sentence(words: Vec<String>) -> impl Strategy<Value = String> {
    let word = prop_oneof![6 => select(words), 1 => "\\PC{0,6}", 1 => "(\\$[+-]?|0x)?[0-9]{0,21}[kM%]?"];
    prop::collection::vec((word, select(vec![" ", " ", "", "=", "\"", ",", "|", "_"])), 0..20)
        .prop_map(|words| words.into_iter().map(|(word, gap)| word + gap).collect())
}

fn config() -> ProptestConfig {
    let mut config = ProptestConfig { failure_persistence: None, ..ProptestConfig::default() };
    if std::env::var_os("PROPTEST_CASES").is_none() {
        (config.cases, config.rng_seed) = (3000, RngSeed::Fixed(1));
    }
    config
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_trace_that_is_accepted_can_be_played(file in prop_oneof![damaged(FORMS.into()), damaged(MORE_FORMS.into()), damaged(gzip(FORMS.as_bytes()))]) {
        if let Ok(trace) = Trace::read(&file, |_| ()) {
            let (mut live, counts) = (vec![false; trace.slots], trace.counts);
            for step in trace.steps {
                let allocates = step.action != Action::Free;
                prop_assert_ne!(std::mem::replace(&mut live[step.slot as usize], allocates), allocates);
            }
            prop_assert_eq!(counts.events, counts.allocs + counts.frees + counts.null + counts.unknown_frees);
        }
    }

    #[test]
    fn a_tree_that_is_accepted_describes_a_machine(blob in damaged(Tree { reserved_memory: vec![(RAM, MIB)], distances: vec![0, 1, 9], ..Tree::default() }.build())) {
        if let Ok(machine) = Machine::parse(&blob, 0) {
            prop_assert!(machine.cores[0].mpidr == 0 && machine.nodes <= 8);
            prop_assert!(machine.memory.iter().all(|ram| !ram.range.is_empty() && ram.node < machine.nodes));
        }
    }

    #[test]
    fn a_command_is_understood_or_its_fault_is_named(line in sentence(HELP.iter().flat_map(|help| help.form.split(|c: char| !c.is_alphabetic())).map(String::from).collect())) {
        for text in script::commands(&line) {
            prop_assert!(command::parse(text, &Addresses::with_last(8)).err().is_none_or(|error| !error.to_string().is_empty()));
        }
    }

    #[test]
    fn no_command_line_gives_an_order_out_of_range(line in sentence(["run", "slab_debug", "slub_max_order", "slab_fail", "loglevel", "FZ", "3"].map(String::from).into())) {
        prop_assert!(Params::parse(line.leak(), 0, drop).heap.slub_max_order <= 10);
    }

    #[test]
    fn the_editor_gives_only_printable_lines(keys in prop::collection::vec(any::<u16>(), 0..600)) {
        // Half of them are those that mean something.
        let keys = keys.into_iter().map(|key| if key < 0x8000 { key as u8 } else { b"\x1b[AB\r\x17 x\t"[usize::from(key % 9)] });
        let (mut editor, mut echo) = (Editor::default(), String::new());
        let mut lines = keys.filter_map(|key| editor.feed(key, &|visit| visit("xé"), &mut echo)).flatten();
        prop_assert!(lines.all(|line| line.bytes().all(|byte| (b' '..=b'~').contains(&byte))));
    }
}

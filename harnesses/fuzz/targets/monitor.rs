//! The same bytes as a script, and as keys at the prompt.

#![no_main]

use flagstone::input::addresses::Addresses;
use flagstone::input::editor::Editor;
use flagstone::input::{command, script};

fn parse(text: &str) {
    for line in script::commands(text) {
        assert!(
            command::parse(line, &Addresses::with_last(0x1000)).err().is_none_or(|error| !error.to_string().is_empty())
        );
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    script::text(bytes).into_iter().for_each(parse);
    let (mut editor, mut echo) = (Editor::default(), String::new());
    bytes
        .iter()
        .filter_map(|&key| editor.feed(key, &|visit| visit("inode"), &mut echo))
        .flatten()
        .for_each(|line| parse(&line));
});

//! Reading a line from the serial port, and `help`.

use core::fmt::{self, Write};

use flagstone_boot::{console, print, println};

use crate::cores;
use crate::input::command;
use crate::input::complete::CacheNames;
use crate::input::editor::{Editor, Line, PROMPT, TooLong};
use crate::input::help::{HELP, Help};
use crate::input::words;
use crate::memory::heaps;
use crate::outcome::Outcome;

struct Echo;

impl Write for Echo {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        print!("{text}");
        Ok(())
    }
}

/// Prints the prompt, and sleeps between keys until a line is complete.
pub fn read_line(editor: &mut Editor, caches: CacheNames) -> Result<Line, TooLong> {
    print!("{PROMPT}");
    loop {
        let mut byte = None;
        cores::idle_until(|| {
            byte = console::read();
            byte.is_some()
        });
        if let Some(line) = byte.and_then(|byte| editor.feed(byte, caches, &mut Echo)) {
            return line;
        }
    }
}

pub fn help(name: Option<&str>) -> Outcome {
    if let Some(help @ Help { form, what, example }) = name.map(command::help).transpose()? {
        println!("{form}\n  {what}.\n  Example: {example}");
        let mut words = words::of(help.name(), heaps::chosen()).peekable();
        if words.peek().is_some() {
            println!("What it prints:");
        }
        words.for_each(|line| println!("  {line}"));
        return Ok(());
    }
    for help in HELP {
        println!("{:<12} {}", help.name(), help.what);
    }
    println!("help COMMAND explains it and what it prints. Add cpu=K to run a command on that");
    println!("core. Numbers are decimal or 0x, with k or M if you like; addresses are hex.");
    println!("$ is the last address allocated: try $+8. Tab completes commands and caches.");
    Ok(())
}

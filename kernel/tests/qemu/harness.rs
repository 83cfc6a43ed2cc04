//! Running make or QEMU, with a time limit, and reading what it printed.

use std::ffi::OsStr;
use std::io::{Read, Seek, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use flagstone::allocator::Allocator;
use tempfile::NamedTempFile;

pub const ALLOCATORS: [&str; Allocator::ALL.len()] = {
    let mut names = [""; _];
    let mut index = 0;
    while index < names.len() {
        names[index] = Allocator::ALL[index].name();
        index += 1;
    }
    names
};

const LIMIT: Duration = Duration::from_secs(180);

pub fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().into()
}

pub fn image(allocator: &str) -> PathBuf {
    root().join(format!("target/Image-{allocator}"))
}

pub fn file(contents: impl AsRef<[u8]>) -> NamedTempFile {
    let mut file = tempfile::Builder::new().prefix("a name, with $paces ").tempfile().unwrap();
    file.write_all(contents.as_ref()).unwrap();
    file
}

pub fn path(file: &NamedTempFile) -> &str {
    file.path().to_str().unwrap()
}

/// What a run printed, and how it ended.
pub struct Run {
    pub text: String,
    pub status: i32,
}

pub fn finish(command: &mut Command, input: &str) -> Run {
    let (mut output, started) = (tempfile::tempfile().unwrap(), Instant::now());
    for variable in [
        "ALLOCATOR",
        "BOARD",
        "SMP",
        "MEM",
        "NUMA",
        "CPU",
        "APPEND",
        "CMD",
        "SCRIPT",
        "TRACE",
        "AGAINST",
        "QEMU_ARGS",
        "GDB_ARGS",
        "MAKEFLAGS",
    ] {
        if command.get_envs().all(|(name, _)| name != variable) {
            command.env_remove(variable);
        }
    }
    command.current_dir(root()).process_group(0).stdin(Stdio::piped());
    let mut child = command.stdout(output.try_clone().unwrap()).stderr(output.try_clone().unwrap()).spawn().unwrap();
    _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    while child.try_wait().unwrap().is_none() && started.elapsed() < LIMIT {
        std::thread::sleep(Duration::from_millis(10));
    }
    let status = child.try_wait().unwrap().and_then(|status| status.code());
    if status.is_none() {
        Command::new("sh").args(["-c", &format!("kill -TERM -{}", child.id())]).status().unwrap();
    }
    child.wait().unwrap();
    let mut bytes = Vec::new();
    output.rewind().and_then(|()| output.read_to_end(&mut bytes)).unwrap();
    let text = String::from_utf8_lossy(&bytes).replace("\r\n", "\n");
    Run { status: status.unwrap_or_else(|| panic!("{command:?} did not finish:\n{text}")), text }
}

pub fn make(arguments: &[&str]) -> Run {
    finish(Command::new("make").args(arguments), "")
}

/// Boots as `make run` would with these variables, but gives the kernel's own status.
pub fn boot(allocator: &str, variables: &[(&str, &str)]) -> Run {
    finish(Command::new("scripts/qemu").arg(image(allocator)).envs(variables.iter().copied()), "")
}

/// Runs commands, without the self-tests or the reaper.
pub fn monitor(allocator: &str, parameters: &str, commands: &str) -> Run {
    boot(allocator, &[("APPEND", &format!("selftest=0 slab_reap=0 {parameters}")), ("CMD", commands)])
}

pub fn qemu_program() -> Command {
    let program = std::env::var("QEMU").ok().filter(|program| !program.is_empty());
    Command::new(program.as_deref().unwrap_or("qemu-system-aarch64"))
}

/// QEMU with no wrapper, and so without semihosting.
pub fn qemu(kernel: impl AsRef<OsStr>, arguments: &str) -> Command {
    let mut command = qemu_program();
    command
        .args("-M virt -cpu cortex-a72 -nographic -nic none -kernel".split(' '))
        .arg(kernel)
        .args(arguments.split_whitespace());
    command
}

/// The first value of a `key=value` word.
#[track_caller]
pub fn value<'a>(text: &'a str, key: &str) -> &'a str {
    let found = text.split_whitespace().find_map(|word| word.strip_prefix(key)?.strip_prefix('='));
    found.unwrap_or_else(|| panic!("no {key}= in:\n{text}"))
}

#[track_caller]
pub fn figure(text: &str, key: &str) -> usize {
    flagstone::input::number(value(text, key)).unwrap()
}

impl Run {
    /// Checks the kernel's closing line.
    #[track_caller]
    pub fn exits(self, status: u8) -> Self {
        assert!(
            self.text.lines().any(|line| line == format!("exit {status}")),
            "expected exit {status}:\n{}",
            self.text
        );
        self
    }

    /// Checks that some pieces of text come in this order.
    #[track_caller]
    pub fn says(self, pieces: &[&str]) -> Self {
        let mut rest = &self.text[..];
        for piece in pieces {
            rest =
                rest.split_once(piece).unwrap_or_else(|| panic!("expected {piece:?} in its place:\n{}", self.text)).1;
        }
        self
    }

    #[track_caller]
    pub fn passes_self_tests(self) -> Self {
        self.says(&[" passed, 0 failed"]).exits(0)
    }

    /// What each command that starts so printed.
    pub fn outputs(&self, command: &str) -> Vec<&str> {
        let chosen = self.text.split("\n> ").skip(1).filter(|part| part.starts_with(command));
        chosen
            .map(|part| part.split_once('\n').map_or("", |(_, output)| output.split("\nexit ").next().unwrap()))
            .collect()
    }

    pub fn figures(&self, command: &str, key: &str) -> Vec<usize> {
        self.outputs(command).into_iter().map(|output| figure(output, key)).collect()
    }
}

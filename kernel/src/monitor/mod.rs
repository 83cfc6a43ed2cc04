//! The monitor: a prompt on the serial port, and scripts.
//!
//! It must not disturb the heap that it shows, so parsing and printing allocate nothing, and its
//! lists of kept objects are pages of their own.

mod blocks;
mod caches;
mod explain;
mod groups;
mod kept;
mod look;
mod records;

use core::fmt::{self, Write};

use flagstone_boot::{console, power, print, println, smp};
use flagstone_slab::{CacheFlags, Config, Error, Failures, Mark, Name};

use self::explain::Explainer;
use self::groups::{Groups, Named};
use self::kept::Kept;
use self::records::{Record, Records};
use crate::input::command::{self, Command, Crash, HELP};
use crate::input::editor::{Editor, PROMPT};
use crate::input::params::Params;
use crate::input::script;
use crate::memory::heaps::{BuiltIn, TypedCache};
use crate::memory::pages::pointer;
use crate::memory::{reaper, room, watch};
use crate::outcome::{Failure, Outcome, fail};
use crate::{bench, cores, replay, selftest, stress};

/// The exit status when a command or a self-test has failed, or a heap bug has been reported.
const FAILED: u8 = 2;

/// The two caches that the monitor itself takes objects from.
pub struct OwnCaches<B: BuiltIn> {
    records: TypedCache<Record<B>, B>,
    groups: TypedCache<Named, B>,
}

impl<B: BuiltIn> OwnCaches<B> {
    pub fn new() -> Result<Self, Error> {
        Ok(Self {
            records: TypedCache::new(B::heap(), "monitor_cache", CacheFlags::NO_MERGE)?,
            groups: TypedCache::new(B::heap(), "monitor_group", CacheFlags::NO_MERGE)?,
        })
    }
}

pub struct Monitor<B: BuiltIn> {
    /// The commands of `run=`.
    script: Option<&'static str>,
    config: Config,
    failures: Failures,
    initrd: Option<&'static [u8]>,
    records: Records<B>,
    /// What `kmalloc` has given out, so that `kfree` takes nothing of the kernel's for it.
    blocks: Kept,
    groups: Groups<B>,
    explainer: Explainer,
    /// The value of `$`.
    last: Option<usize>,
    /// The record into which `alloc` last put an object.
    last_keeper: Option<Name>,
    mark: Mark,
    sourcing: bool,
    failed: bool,
}

impl<B: BuiltIn> Monitor<B> {
    pub fn new(own: &'static OwnCaches<B>, params: &Params, initrd: Option<&'static [u8]>) -> Self {
        Self {
            script: params.run,
            config: params.heap,
            failures: params.failures,
            initrd,
            records: Records::new(&own.records),
            blocks: Kept::default(),
            groups: Groups::new(&own.groups),
            explainer: Explainer::default(),
            last: None,
            last_keeper: None,
            mark: Mark::default(),
            sourcing: false,
            failed: false,
        }
    }

    pub fn note_failure(&mut self) {
        self.failed = true;
    }

    /// Runs the commands of `run=`, or else the prompt.
    pub fn run(&mut self) -> ! {
        if let Some(script) = self.script {
            self.script(script);
            self.power_off();
        }
        println!("{}\nType help for the commands, and poweroff to leave.", B::heap().slabinfo());
        let mut editor = Editor::default();
        loop {
            print!("{PROMPT}");
            let line = loop {
                let mut byte = None;
                cores::idle_until(|| {
                    byte = console::read();
                    byte.is_some()
                });
                if let Some(line) = byte.and_then(|byte| editor.feed(byte, &mut Echo)) {
                    break line;
                }
            };
            match line.map_err(Failure::from) {
                Ok(line) => script::commands(&line).for_each(|command| self.command(command)),
                Err(_) => self.note_failure(),
            }
        }
    }

    fn power_off(&self) -> ! {
        power::exit(if self.failed || watch::bugs() > 0 { FAILED } else { 0 })
    }

    fn script(&mut self, script: &str) {
        for command in script::commands(script) {
            cores::idle_until(|| true);
            println!("> {command}");
            self.command(command);
        }
    }

    fn command(&mut self, line: &str) {
        let parsed = command::parse(line, self.last).map_err(Failure::from);
        self.failed |= parsed.and_then(|(command, cpu)| self.dispatch(command, cpu)).is_err();
    }

    /// Runs the commands that direct the cores themselves here, and any other on its core.
    fn dispatch(&mut self, command: Command, cpu: Option<usize>) -> Outcome {
        use Command::*;
        match (command, cpu.unwrap_or(0)) {
            (_, cpu) if !smp::is_online(cpu) => fail!("cpu={cpu} is not online"),
            (Reap, _) => reaper::by_hand(smp::online().filter(|&core| cpu.is_none_or(|cpu| cpu == core)))?,
            (Stress { .. } | Selftest(_) | Source | Replay { .. } | Bench(_), cpu @ 1..) => {
                fail!("cpu={cpu} makes no sense for a command that uses every core")
            }
            // These use collections, which cannot take no for an answer.
            (Selftest(_) | Replay { .. } | Bench(_), _) if self.failures != Failures::Off => {
                fail!("allocations have been told to fail; say fail off first")
            }
            (Selftest(_) | Replay { .. } | Bench(_), _) if !room::has_room() => fail!("too little memory is free"),
            (Stress { seconds, seed }, _) => stress::run::<B>(seconds as u64, seed)?,
            (Selftest(pattern), _) => match selftest::run::<B>(pattern) {
                tally if tally.failed > 0 => fail!("a self-test failed"),
                tally if tally.passed + tally.skipped == 0 => fail!("no self-test's name contains '{pattern}'"),
                _ => {}
            },
            (Source, _) => self.source()?,
            (Replay { csv }, _) => replay::run(self.initrd("TRACE")?, self.config, csv)?,
            (Bench(pattern), _) => bench::run(pattern)?,
            (_, cpu) => {
                // Otherwise another core's reaper might be the one to release the cache, later on.
                let _paused = matches!(command, Destroy(_)).then(reaper::pause);
                cores::on(cpu, || {
                    let outcome = self.execute(command);
                    self.explainer.flush();
                    outcome
                })?
            }
        }
        Ok(())
    }

    fn execute(&mut self, command: Command) -> Outcome {
        use Command::*;
        match command {
            Create { name, size, align, flags, ctor, useroffset, usersize } => {
                let spec =
                    flagstone_slab::Spec::new(name, size).align(align).flags(flags).usercopy(useroffset, usersize);
                self.create(name, if ctor { spec.ctor(caches::constructor) } else { spec })?;
            }
            Alloc { name, count, flags, node } => self.alloc(name, count, flags, node)?,
            Free { name, count, order } => self.free(name, count, order)?,
            Kmalloc { size, align, flags, node } => self.kmalloc(size, align, flags, node)?,
            Krealloc { address, size } => self.krealloc(address, size)?,
            Kfree { address, cache } => self.kfree(address, cache)?,
            Peek { address, len } => look::peek(address, len)?,
            Poke { address, byte, len } => look::poke(address, byte, len)?,
            Show(name) => println!("{}", caches::find::<B>(name)?.show()),
            Map(name) => println!("{}", caches::find::<B>(name)?.map()?),
            Tune(name, tunables) => caches::find::<B>(name)?.tune(tunables)?,
            Shrink(Some(name)) => caches::find::<B>(name)?.shrink()?,
            Shrink(None) => B::heap().shrink()?,
            Destroy(name) => self.destroy(name)?,
            Slabinfo => println!("{}", B::heap().slabinfo()),
            Buddyinfo => look::buddyinfo(),
            Meminfo => look::meminfo(),
            Explain(on) => self.explainer.switch(on),
            Whatis(address) => look::whatis(address)?,
            Leaks { since_mark } => look::leaks(if since_mark { self.mark } else { Default::default() })?,
            Mark => self.mark = B::heap().mark(),
            Validate => look::validate()?,
            Usercopy { address, len } => {
                // SAFETY: only the monitor destroys caches, and it is here.
                unsafe { B::heap().check_usercopy(pointer(address), len) }?;
                println!("usercopy=ok");
            }
            Fail(failures, only) => {
                B::heap().inject(failures, only.map(caches::find).transpose()?.as_deref());
                self.failures = failures;
            }
            Groups => self.groups.list(),
            Group { name, limit } => self.groups.select(name, limit)?,
            Crash(how) => crash(how),
            Help(name) => help(name)?,
            Poweroff => self.power_off(),
            Reap | Stress { .. } | Selftest(_) | Source | Replay { .. } | Bench(_) => {
                unreachable!("dispatch runs these")
            }
        }
        Ok(())
    }

    fn initrd(&self, variable: &str) -> Outcome<&'static [u8]> {
        self.initrd.ok_or_else(|| {
            format_args!("there is no initrd, or it is empty; pass {variable}= to make, or -initrd to QEMU").into()
        })
    }

    fn source(&mut self) -> Outcome {
        let text = script::text(self.initrd("SCRIPT")?)?;
        if core::mem::replace(&mut self.sourcing, true) {
            fail!("a script cannot source itself");
        }
        self.script(text);
        self.sourcing = false;
        Ok(())
    }
}

struct Echo;

impl Write for Echo {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        print!("{text}");
        Ok(())
    }
}

fn help(name: Option<&str>) -> Outcome {
    if let Some((form, what)) = name.map(command::help).transpose()? {
        println!("{form}\n  {what}");
        return Ok(());
    }
    for (form, what) in HELP {
        println!("{:<10} {what}", form.split(' ').next().unwrap_or(form));
    }
    println!("help COMMAND shows its form. Add cpu=K to run a command on that core. Numbers are");
    println!("decimal or 0x, with k or M if you like. $ is the last address allocated: try $+8.");
    Ok(())
}

#[inline(never)]
fn crash(how: Crash) {
    #[inline(never)]
    fn recurse(depth: usize) -> usize {
        let frame = core::hint::black_box([depth; 32]);
        if frame[0] == usize::MAX { 0 } else { core::hint::black_box(recurse(depth + 1)) + frame[1] }
    }
    match how {
        Crash::Panic => panic!("the monitor was asked to panic"),
        // SAFETY: nothing is mapped at 0, so this never completes.
        Crash::Fault => unsafe { core::arch::asm!("str xzr, [{}]", in(reg) 0usize, options(nostack)) },
        Crash::Overflow => _ = recurse(0),
    }
}

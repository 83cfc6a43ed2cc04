//! The monitor: a prompt on the serial port, and scripts.
//!
//! It must not disturb the heap that it shows, so parsing and printing allocate nothing, and its
//! lists of kept objects are pages of their own.

mod blocks;
mod buddymap;
mod caches;
mod groups;
mod kept;
mod locks;
mod look;
mod page_blocks;
mod prompt;
mod records;
mod shortage;
mod snapshot;
mod tables;
mod zones;

use flagstone_boot::{logger, power, println, smp};
use flagstone_slab::{CacheFlags, Config, Error, Failures, Mark, Name};

use self::groups::{Groups, Named};
use self::kept::Kept;
use self::page_blocks::PageBlocks;
use self::records::{Record, Records};
use crate::input::addresses::Addresses;
use crate::input::command::{self, Command, Crash};
use crate::input::editor::Editor;
use crate::input::params::Params;
use crate::input::script;
use crate::memory::heaps::{self, TypedCache};
use crate::memory::pages::pointer;
use crate::memory::{explain, reaper, room, watch};
use crate::outcome::{Failure, Outcome, fail};
use crate::{bench, cores, replay, selftest, stress};

/// The exit status when a command or a self-test has failed, or a heap bug has been reported.
const FAILED: u8 = 2;

/// The two caches that the monitor itself takes objects from.
pub struct OwnCaches {
    records: TypedCache<Record>,
    groups: TypedCache<Named>,
}

impl OwnCaches {
    pub fn new() -> Result<Self, Error> {
        Ok(Self {
            records: TypedCache::new(heaps::heap(), "monitor_cache", CacheFlags::NO_MERGE)?,
            groups: TypedCache::new(heaps::heap(), "monitor_group", CacheFlags::NO_MERGE)?,
        })
    }
}

pub struct Monitor {
    /// The commands of `run=`.
    script: Option<&'static str>,
    interactive: bool,
    config: Config,
    failures: Failures,
    initrd: Option<&'static [u8]>,
    records: Records,
    /// What `kmalloc` has given out, so that `kfree` takes nothing of the kernel's for it.
    blocks: Kept,
    page_blocks: PageBlocks,
    groups: Groups,
    addresses: Addresses,
    /// The record into which `alloc` last put an object.
    last_keeper: Option<Name>,
    mark: Mark,
    sourcing: bool,
    failed: bool,
}

impl Monitor {
    pub fn new(own: &'static OwnCaches, params: &Params, initrd: Option<&'static [u8]>) -> Self {
        Self {
            script: params.run,
            interactive: params.interactive,
            config: params.heap,
            failures: params.failures,
            initrd,
            records: Records::new(&own.records),
            blocks: Kept::default(),
            page_blocks: PageBlocks::new(),
            groups: Groups::new(&own.groups),
            addresses: Addresses::default(),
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
        println!("{}\nType help for the commands, and poweroff to leave.", heaps::heap().slabinfo());
        let mut editor = Editor::default();
        loop {
            let caches = |visit: &mut dyn FnMut(&str)| {
                let names = heaps::heap().caches().map(|cache| cache.name());
                names.chain(self.records.aliases()).for_each(|name| visit(&name));
            };
            match prompt::read_line(&mut editor, &caches) {
                Ok(line) => script::commands(&line).for_each(|command| {
                    let outcome = self.command(command);
                    self.note_typed(outcome);
                }),
                Err(error) => self.note_typed(Err(error.into())),
            }
        }
    }

    /// A person has seen why a command was refused, and needs no exit status to tell of it.
    fn note_typed(&mut self, outcome: Outcome) {
        self.failed |= outcome.is_err_and(|failure| failure.is_fault || !self.interactive);
    }

    fn power_off(&self) -> ! {
        power::exit(if self.failed || watch::bugs() > 0 { FAILED } else { 0 })
    }

    fn script(&mut self, script: &str) {
        for command in script::commands(script) {
            cores::idle_until(|| true);
            println!("> {command}");
            self.failed |= self.command(command).is_err();
        }
    }

    fn command(&mut self, line: &str) -> Outcome {
        let (command, cpu) = command::parse(line, &self.addresses)?;
        self.dispatch(command, cpu)
    }

    /// Runs the commands that direct the cores themselves here, and any other on its core.
    fn dispatch(&mut self, command: Command, cpu: Option<usize>) -> Outcome {
        use Command::*;
        if matches!(command, Alloc { .. } | Kmalloc { .. } | Krealloc { .. } | AllocPages(_)) {
            // If this one fails, the `kfree $` that was meant for it must not free an older block.
            self.addresses.last = None;
        }
        match (command, cpu.unwrap_or(0)) {
            (_, cpu) if !smp::is_online(cpu) => fail!("cpu={cpu} is not online"),
            (Reap, _) => {
                let _paused = reaper::pause();
                let cpus = smp::online().filter(|&core| cpu.is_none_or(|cpu| cpu == core));
                explain::tell("reap", || reaper::by_hand(cpus))?
            }
            (Stress { .. } | Selftest(_) | Source | Replay { .. } | Bench(_) | Lab, cpu @ 1..) => {
                fail!("cpu={cpu} makes no sense for a command that uses every core")
            }
            // These use collections, which cannot take no for an answer.
            (Selftest(_) | Replay { .. } | Bench(_), _) if self.failures != Failures::Off => {
                fail!("allocations have been told to fail; say fail off first")
            }
            (Selftest(_) | Replay { .. } | Bench(_), _) if !room::has_room() => fail!("too little memory is free"),
            (Stress { seconds, seed }, _) => stress::run(seconds as u64, seed)?,
            (Selftest(pattern), _) => match selftest::run(pattern) {
                tally if tally.failed > 0 => return Err(Failure::fault("a self-test failed")),
                tally if tally.passed + tally.skipped == 0 => fail!("no self-test's name contains '{pattern}'"),
                _ => {}
            },
            (Source, _) => self.source()?,
            (Replay { csv, snapshots }, _) => replay::run(self.initrd("TRACE")?, self.config, csv, snapshots)?,
            (Bench(pattern), _) => bench::run(pattern)?,
            (Lab, _) => lab()?,
            (_, cpu) => {
                // Otherwise another core's reaper might be the one to release the cache, change some
                // figures after the others have been read, or have its steps told as the command's.
                let needs_quiet = matches!(
                    command,
                    Destroy(_) | Meminfo | Snapshot | Slabtop(_) | Buddymap(_) | Pagetypeinfo | Zoneinfo | Validate
                );
                let _paused = (needs_quiet || explain::is_on()).then(reaper::pause);
                cores::on(cpu, || {
                    let outcome = self.execute(command);
                    explain::flush();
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
            AllocPages(wanted) => {
                let address = explain::tell_pages(|| self.page_blocks.alloc(wanted))?;
                self.addresses.last = Some(address);
                page_blocks::describe(address, wanted.order);
            }
            FreePages(address) => {
                let order = explain::tell_pages(|| self.page_blocks.free(address))?;
                println!("freed_pages={}", 1 << order);
            }
            Let(name, address) => self.addresses.set(name, address)?,
            Peek { address, len } => look::peek(address, len)?,
            Poke { address, byte, len } => look::poke(address, byte, len)?,
            Show(name) => println!("{}", caches::find(name)?.show()),
            Map(name) => println!("{}", caches::find(name)?.map()?),
            Tune(name, policy) => caches::find(name)?.set_policy(policy)?,
            Shrink(Some(name)) => {
                let cache = caches::find(name)?;
                explain::tell("shrink", || cache.shrink())?;
            }
            Shrink(None) => explain::tell("shrink", || heaps::heap().shrink())?,
            Destroy(name) => self.destroy(name)?,
            Slabinfo(pattern) => tables::slabinfo(pattern)?,
            Slabtop(pattern) => tables::slabtop(pattern)?,
            Buddyinfo => zones::buddyinfo(),
            Pagetypeinfo => zones::pagetypeinfo(),
            Zoneinfo => zones::zoneinfo(),
            Buddymap(None) => buddymap::free_lists(),
            Buddymap(Some(address)) => buddymap::around(address)?,
            Meminfo => look::meminfo(kept::pages(), self.page_blocks.pages()),
            Dmesg => logger::print_kept(),
            Lockstat { .. } if !self.config.statistics => fail!("locks are not being counted; boot with slab_stats=1"),
            Lockstat { reset: false } => locks::print(),
            Lockstat { reset: true } => locks::reset(),
            Snapshot => snapshot::print(&self.addresses, &self.records)?,
            Explain(on) => explain::switch(on),
            Whatis(address) => look::whatis(address)?,
            Leaks { since_mark } => look::leaks(if since_mark { self.mark } else { Default::default() }, &self.config)?,
            Mark => self.mark = heaps::heap().mark(),
            Validate => look::validate()?,
            Usercopy { address, len } => {
                // SAFETY: only the monitor destroys caches, and it is here.
                unsafe { heaps::heap().check_usercopy(pointer(address), len) }?;
                println!("usercopy=ok");
            }
            Fail(failures, only) => {
                heaps::heap().inject(failures, only.map(caches::find).transpose()?.as_deref());
                self.failures = failures;
            }
            Groups => self.groups.list(),
            Group { name, limit } => self.groups.select(name, limit)?,
            Crash(how) => crash(how),
            Help(name) => prompt::help(name)?,
            Poweroff => self.power_off(),
            Reap | Stress { .. } | Selftest(_) | Source | Replay { .. } | Bench(_) | Lab => {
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

fn lab() -> Outcome {
    cfg_select! {
        feature = "lab" => {
            if !smp::is_online(1) {
                fail!("the lab needs two cores");
            }
            crate::lab::run(heaps::heap())
        }
        _ => fail!("this kernel was built without the lab; run make lab ALLOCATOR={}", heaps::chosen().name()),
    }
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

//! What the monitor says about its commands.

/// How a command is described.
pub struct Help {
    /// Its name, and then its arguments.
    pub form: &'static str,
    /// What it does.
    pub what: &'static str,
    /// One use of it.
    pub example: &'static str,
}

const fn entry(form: &'static str, what: &'static str, example: &'static str) -> Help {
    Help { form, what, example }
}

/// Every command, in the order in which `help` lists them.
pub const HELP: &[Help] = &[
    entry(
        "create NAME SIZE [align=N] [hwcache] [ctor] [reclaim] [dma] [account] [nomerge] [debug=FZPU] [useroffset=N] [usersize=N]",
        "Make a cache",
        "create dentry 192 hwcache",
    ),
    entry(
        "alloc NAME COUNT [node=K] [thisnode] [atomic|nowait|memalloc] [zero] [account]",
        "Allocate objects, and keep them",
        "alloc inode 20 cpu=1",
    ),
    entry("free NAME COUNT|all [oldest|newest|every=K|random] [seed=N]", "Free kept objects", "free inode 10 random"),
    entry(
        "kmalloc SIZE [align=N] [node=K] [thisnode] [atomic|nowait|memalloc] [zero] [dma] [account]",
        "Allocate a block",
        "kmalloc 100 zero",
    ),
    entry("krealloc ADDR SIZE", "Resize a block", "krealloc $ 4k"),
    entry("kfree ADDR [cache=NAME]", "Free a block or an object, to a named cache if you like", "kfree $"),
    entry(
        "alloc_pages ORDER [movable|reclaimable] [percpu] [node=K] [dma] [atomic|memalloc]",
        "Take a block of 2^ORDER pages from buddy",
        "alloc_pages 3",
    ),
    entry("free_pages ADDR", "Give a block of pages back to buddy", "free_pages $"),
    entry("let NAME [ADDR]", "Name an address, $ unless told, so that $NAME stands for it", "let first $+8"),
    entry("peek ADDR [LEN]", "Show memory", "peek $ 32"),
    entry("poke ADDR BYTE [LEN]", "Overwrite memory", "poke $+8 0x41"),
    entry("show NAME", "Print a cache's geometry and state", "show inode"),
    entry("map NAME", "Draw a cache", "map inode"),
    entry(
        "tune NAME KEY=VALUE...|LIMIT BATCHCOUNT SHARED",
        "Change how much a cache keeps at hand, by the keys that show prints",
        "tune inode limit=8 batchcount=4",
    ),
    entry("shrink NAME|all", "Give unused memory back", "shrink all"),
    entry("destroy NAME", "Destroy a cache", "destroy dentry"),
    entry("reap", "Run one round of the reaper, as if 2 s had passed", "reap cpu=1"),
    entry("slabinfo [PATTERN]", "Print Linux's /proc/slabinfo", "slabinfo kmalloc-*"),
    entry("slabtop [PATTERN]", "List the caches as slabtop does, the largest first", "slabtop kmalloc"),
    entry("buddyinfo", "Print Linux's /proc/buddyinfo", "buddyinfo"),
    entry("pagetypeinfo", "Print Linux's /proc/pagetypeinfo", "pagetypeinfo"),
    entry("zoneinfo", "Print Linux's /proc/zoneinfo", "zoneinfo"),
    entry("buddymap [ADDR]", "Draw buddy's lists and pageblocks, or the blocks around an address", "buddymap $"),
    entry("meminfo", "Account for every page", "meminfo"),
    entry("dmesg", "Print the log since the boot", "dmesg"),
    entry("lockstat [reset]", "Print how often each lock was taken and waited for, or start again", "lockstat"),
    entry("snapshot", "Print, as JSON, all that has changed since the last snapshot", "snapshot"),
    entry("explain on|off", "Print the steps that the allocators take for each command", "explain on"),
    entry("whatis ADDR", "Name an address", "whatis $+8"),
    entry("leaks [mark|since]", "List live objects by call site; set a mark; list those since it", "leaks mark"),
    entry("validate", "Check every cache and the buddy lists", "validate"),
    entry("usercopy ADDR LEN", "Check bytes against their object's usercopy window", "usercopy $ 16"),
    entry("fail N|PERCENT%|off [NAME] [seed=N]", "Make the Nth allocation fail, or a share of them", "fail 10% inode"),
    entry(
        "group [NAME [LIMIT]|none]",
        "List groups; select one, making it or setting its limit; select none",
        "group web 64k",
    ),
    entry("stress SECONDS [seed=N]", "Allocate and free on all cores and in the timer interrupt", "stress 5"),
    entry("selftest [PATTERN]", "Run the self-tests whose names contain PATTERN", "selftest kmalloc"),
    entry("source", "Run the initrd as a script", "source"),
    entry("replay [csv] [snapshots]", "Replay the initrd as a Linux trace, on every allocator", "replay"),
    entry("bench [PATTERN]", "Run the benchmark's workloads whose names contain PATTERN", "bench pair"),
    entry("lab", "Run your own code, in the kernel that make lab builds", "lab"),
    entry("crash panic|fault|overflow", "End the kernel, to see its report", "crash fault"),
    entry("help [COMMAND]", "List the commands, or explain one and its output; so does ?", "help alloc"),
    entry("poweroff", "Switch the machine off; so do exit and quit", "poweroff"),
];

/// Other names for commands, and the commands that they stand for.
const ALIASES: [(&str, &str); 3] = [("exit", "poweroff"), ("quit", "poweroff"), ("?", "help")];

/// No command's name is longer.
const LONGEST_NAME: usize = 16;

impl Help {
    /// The command's name.
    pub fn name(&self) -> &'static str {
        self.form.split(' ').next().unwrap_or(self.form)
    }
}

/// Every word that a command can start with.
pub fn names() -> impl Iterator<Item = &'static str> {
    HELP.iter().map(Help::name).chain(ALIASES.map(|(alias, _)| alias))
}

/// The description of the command that has this name or alias.
pub fn find(word: &str) -> Option<&'static Help> {
    let name = ALIASES.iter().find(|(alias, _)| *alias == word).map_or(word, |(_, name)| name);
    HELP.iter().find(|help| help.name() == name)
}

/// The command that a mistyped word is closest to, if it is close enough to have been meant.
pub fn nearest(word: &str) -> Option<&'static str> {
    let is_cut_short = |name: &str| word.len() >= 3 && name.starts_with(word);
    let is_close = |name: &&str| is_cut_short(name) || 3 * slips(word, name) <= 1 + word.len().max(name.len());
    names().filter(is_close).min_by_key(|name| (!is_cut_short(name), slips(word, name)))
}

/// How many letters must be added, dropped, changed or swapped to turn a word into a name.
fn slips(word: &str, name: &str) -> usize {
    let name = name.as_bytes();
    // A row has the slips from a start of the word to each start of the name.
    let mut row: [usize; LONGEST_NAME + 1] = core::array::from_fn(|length| length);
    let mut row_before = row;
    let mut letter_before = None;
    for letter in word.bytes().map(|letter| letter.to_ascii_lowercase()) {
        let mut next = [row[0] + 1; _];
        for (n, &wanted) in name.iter().enumerate() {
            let changed = row[n] + usize::from(letter != wanted);
            next[n + 1] = changed.min(row[n + 1] + 1).min(next[n] + 1);
            if n > 0 && letter == name[n - 1] && letter_before == Some(wanted) {
                next[n + 1] = next[n + 1].min(row_before[n - 1] + 1);
            }
        }
        row_before = core::mem::replace(&mut row, next);
        letter_before = Some(letter);
    }
    row[name.len()]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slip_of_the_fingers_finds_its_command_and_nonsense_finds_none() {
        let slips = ["alocc", "sohw", "mpa", "SLABINFO", "malloc", "allocpages", "power", "exot", "buddy"];
        let meant = ["alloc", "show", "map", "slabinfo", "alloc", "alloc_pages", "poweroff", "exit", "buddymap"];
        assert_eq!(slips.map(nearest), meant.map(Some));
        assert_eq!(["nonsense", "", "x", "é", &"a".repeat(999)].map(nearest), [None; 5]);
    }

    #[test]
    fn each_name_is_nearest_to_itself() {
        names().for_each(|name| assert_eq!(nearest(name), Some(name)));
    }
}

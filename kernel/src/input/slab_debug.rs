//! The value of `slab_debug`: blocks joined by `;`, each of letters and then perhaps names.

use alloc::vec::Vec;

use flagstone_slab::{CacheFlags, Config};

use super::check;

/// Which caches get which checks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SlabDebug {
    /// Names, and their checks. The first rule that names a cache decides for it.
    pub rules: Vec<(&'static str, CacheFlags)>,
    /// Whether there was an `O`.
    pub keeps_order: bool,
}

impl SlabDebug {
    /// Reads the value. `unknown` is given each letter that is skipped.
    pub(super) fn parse(value: &'static str, mut unknown: impl FnMut(char)) -> Self {
        let mut debug = Self::default();
        let mut others = value.is_empty().then_some(CacheFlags::DEBUG);
        for block in value.split(';').filter(|block| !block.is_empty()) {
            match block.split_once(',') {
                Some((letters, names)) => {
                    let flags = debug.read_letters(letters, &mut unknown);
                    debug.rules.push((names, flags));
                }
                None => others = Some(debug.read_letters(block, &mut unknown)),
            }
        }
        debug.rules.extend(others.map(|flags| ("*", flags)));
        debug
    }

    /// Puts the rules into a heap's settings, which keep them for good.
    pub fn apply(mut self, config: &mut Config) {
        // The rule for all other caches has a place of its own, which speaks for large blocks too.
        if let Some((_, checks)) = self.rules.pop_if(|(names, _)| *names == "*") {
            config.debug = checks;
        }
        config.debug_rules = self.rules.leak();
        config.debug_keeps_order = self.keeps_order;
    }

    fn read_letters(&mut self, letters: &str, unknown: &mut impl FnMut(char)) -> CacheFlags {
        let mut flags = if letters.is_empty() { CacheFlags::DEBUG } else { CacheFlags::empty() };
        for letter in letters.chars() {
            match (letter, check(letter)) {
                (_, Some(flag)) => flags |= flag,
                ('-', _) => flags = CacheFlags::empty(),
                ('O' | 'o', _) => self.keeps_order = true,
                _ => unknown(letter),
            }
        }
        flags
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const F: CacheFlags = CacheFlags::CONSISTENCY_CHECKS;
    const Z: CacheFlags = CacheFlags::RED_ZONE;
    const P: CacheFlags = CacheFlags::POISON;

    #[test]
    fn blocks_with_names_come_first_and_the_last_without_decides_for_the_rest() {
        let (all, none) = (CacheFlags::DEBUG, CacheFlags::empty());
        let cases: [(_, &[_]); 8] = [
            ("", &[("*", all)]),
            ("-", &[("*", none)]),
            (",dentry", &[("dentry", all)]),
            ("zP,kmalloc-*,dentry", &[("kmalloc-*,dentry", Z | P)]),
            ("FZ,dentry;P,inode", &[("dentry", F | Z), ("inode", P)]),
            ("FZ;-,zs_*", &[("zs_*", none), ("*", F | Z)]),
            ("F;;P,a;Z;", &[("a", P), ("*", Z)]),
            ("tA", &[("*", CacheFlags::TRACE | CacheFlags::FAILSLAB)]),
        ];
        for (value, rules) in cases {
            let debug = SlabDebug::parse(value, |letter| panic!("{letter} in {value}"));
            assert_eq!(debug, SlabDebug { rules: rules.into(), keeps_order: false }, "{value}");
        }
    }

    #[test]
    fn o_holds_for_every_block_and_an_unknown_letter_is_skipped() {
        let mut skipped = String::new();
        let debug = SlabDebug::parse("FXZ,a;Po!", |letter| skipped.push(letter));
        assert_eq!((debug, &*skipped), (SlabDebug { rules: vec![("a", F | Z), ("*", P)], keeps_order: true }, "X!"));
    }
}

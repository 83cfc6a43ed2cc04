//! What a half-typed word may become.

use super::help;

/// Shows a function the name of each cache.
pub type CacheNames<'a> = &'a dyn Fn(&mut dyn FnMut(&str));

/// The commands that take the name of a cache that exists, and which word of theirs that is.
const TAKE_A_CACHE: [(&str, usize); 10] = [
    ("alloc", 1),
    ("free", 1),
    ("show", 1),
    ("map", 1),
    ("tune", 1),
    ("shrink", 1),
    ("destroy", 1),
    ("slabinfo", 1),
    ("slabtop", 1),
    ("fail", 2),
];

/// Shows `visit` each word that the last one of a line may become, and what it lacks to be that.
pub fn candidates(line: &str, caches: CacheNames, mut visit: impl FnMut(&str, &str)) {
    let command = line.rsplit(';').next().unwrap_or(line);
    let (before, word) = command.rsplit_once(' ').unwrap_or(("", command));
    let mut words = before.split_whitespace().filter(|word| !word.starts_with("cpu="));
    let position = words.clone().count();
    let name = words.next().and_then(help::find).map_or("", help::Help::name);
    let cache_option = word.strip_prefix("cache=");
    let mut offer = |candidate: &str| {
        if let Some(rest) = candidate.strip_prefix(cache_option.unwrap_or(word)) {
            visit(candidate, rest);
        }
    };
    if cache_option.is_some() || TAKE_A_CACHE.contains(&(name, position)) {
        caches(&mut offer);
    } else if position == 0 || (name, position) == ("help", 1) {
        help::names().for_each(offer);
    }
}

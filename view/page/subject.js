// What the picture follows. It goes by a command's arguments and by what the command did, and knows no verbs.
"use strict";

/** What stands in for a cache's name where the blocks belong to none. No cache's name has a space. */
const WHOLE_PAGES = "whole pages";

/** @param {Pin | undefined} pin */
function homeOf(pin) {
  return pin?.pages ? WHOLE_PAGES : (pin?.cache ?? undefined);
}

/**
 * The home of a pin as the script knows it. `whatis` cannot tell an alias from the cache that it was
 * merged into, nor one cache from another where they share their pages, but the command that allocated can.
 * @param {ScriptFilm} film
 * @param {ScriptRun} run
 * @param {number} step One at which the pin exists.
 * @param {Pin | undefined} pin
 */
function knownHomeOf(film, run, step, pin) {
  if (!pin?.cache) return homeOf(pin);
  const born = run.steps.slice(0, step + 1).findLastIndex((_, at) => allocatedAt(run, at)?.address === pin.address);
  const isItsCache = (/** @type {string} */ word) => {
    const cache = cacheAt(run, word, step);
    return cache?.name === pin.cache || cache?.per_slab === 0;
  };
  return film.commands[born - 1]?.arguments.find(isItsCache) ?? pin.cache;
}

/**
 * Where the address was, before a step, that a word of its command stands for.
 * @param {ScriptFilm} film
 * @param {ScriptRun} run
 * @param {number} step
 * @param {string} word
 */
function homeOfWord(film, run, step, word) {
  /** @param {(pin: Pin) => boolean} isMeant */
  const homeOfPin = (isMeant) => knownHomeOf(film, run, step - 1, pinsAt(run, step - 1).find(isMeant));
  const name = /^\$\w*/.exec(word)?.[0];
  if (name) return homeOfPin((pin) => pin.name === name);
  const digits = /ffff[0-9a-f]{12}/i.exec(word)?.[0];
  if (!digits) return undefined;
  const address = Number(BigInt(`0x${digits}`) - BigInt(machineOf(run).linear));
  // An address that is written out need not be pinned, and then the best clue is what the command changed.
  const changed = Object.keys(run.steps[step].parts).flatMap((key) => /^cache (?!monitor_)(.*)/.exec(key)?.[1] ?? []);
  return homeOfPin((pin) => pin.address === address) ?? changed[0];
}

/**
 * What a step is about, if it is about one cache or about whole pages.
 * @param {ScriptFilm} film
 * @param {ScriptRun} run
 * @param {number} step
 */
function subjectOf(film, run, step) {
  const words = film.commands[step - 1].arguments;
  const isCache = (/** @type {string} */ word) => cacheAt(run, word, step) ?? cacheAt(run, word, step - 1);
  // A report's object may have gone back to buddy with its slab, or the report may have none.
  const reportedCaches = run.steps[step].reports.flatMap((report) => /^BUG (\S+): /.exec(report)?.[1] ?? []);
  return (
    homeOf(pinsAt(run, step).find((pin) => pin.is_reported)) ??
    [...reportedCaches, ...words].find(isCache) ??
    homeOf(allocatedAt(run, step)) ??
    words.map((word) => homeOfWord(film, run, step, word)).find(Boolean)
  );
}

/**
 * The last subject that the script has had, or before its first, that one. It can differ between
 * allocators, whose kmalloc classes do.
 * @param {ScriptFilm} film
 * @param {ScriptRun} run
 * @param {number} step
 */
function subjectAt(film, run, step) {
  for (let at = Math.max(step, 1); at > 0; at--) {
    const subject = subjectOf(film, run, at);
    if (subject) return subject;
  }
  return undefined;
}

// What the picture follows. It goes by a command's arguments and by what the command did, and knows no verbs.
"use strict";

/**
 * The name of the cache that the script is working on: the last that a command named, or reached
 * through `$`. It can differ between allocators, whose kmalloc classes do.
 * @param {ScriptFilm} film
 * @param {ScriptRun} run
 * @param {number} step
 */
function cacheInUse(film, run, step) {
  for (let at = step; at > 0; at--) {
    const words = film.commands[at - 1].arguments;
    const named = words.find((word) => cacheAt(run, word, at) ?? cacheAt(run, word, at - 1));
    const [now, before] = [partAt(run, "last", at), partAt(run, "last", at - 1)];
    const isLive = (/** @type {LastPart | undefined} */ last) => last?.whatis?.includes("state=live");
    const isNew = now?.address !== before?.address || (isLive(now) && !isLive(before));
    const reached = named ?? (isNew ? now : words.some((word) => /^\$([+-]|$)/.test(word)) ? before : undefined)?.cache;
    if (reached) return reached;
  }
  return undefined;
}

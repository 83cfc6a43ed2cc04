// Reading a run: what stood where at a step. Nothing here works out what an allocator would do.
"use strict";

/**
 * A part as it was last printed, at or before a step.
 * @template {keyof Parts} Key
 * @param {ScriptRun} run
 * @param {Key} key
 * @param {number} step
 * @returns {Parts[Key] | undefined}
 */
function partAt(run, key, step) {
  for (let at = step; at >= 0; at--) {
    const part = run.steps[at].parts[key];
    if (part) return /** @type {Parts[Key]} */ (part);
  }
  return undefined;
}

/** @param {ScriptRun} run */
function machineOf(run) {
  return /** @type {MachinePart} */ (run.steps[0].parts.machine);
}

/**
 * Every state that a part has in the run.
 * @template {keyof Parts} Key
 * @param {ScriptRun} run
 * @param {Key} key
 */
function everyState(run, key) {
  return /** @type {Parts[Key][]} */ (run.steps.map((step) => step.parts[key]).filter(Boolean));
}

/**
 * The cache that a name stands for at a step, if there is one.
 * @param {ScriptRun} run
 * @param {string} name
 * @param {number} step
 */
function cacheAt(run, name, step) {
  const own = partAt(run, "names", step)?.names.find(([known]) => known === name)?.[1];
  return own === undefined ? undefined : partAt(run, `cache ${own}`, step);
}

/**
 * What kind of place some words of `whatis` name. The kind is the class that an object is drawn with.
 * @param {string} words
 */
function kindOf(words) {
  const parked = /parked=(cpu|node)(\d+)-?(\S*)/.exec(words);
  if (!parked) return { kind: /state=(\S+)/.exec(words)?.[1] ?? "live", owner: 0, which: "" };
  const [, level, owner, which] = parked;
  return { kind: which === "slab" ? "frozen" : level, owner: Number(owner), which };
}

/**
 * What `whatis` says of the state of the byte at an offset into a slab's slots.
 * @param {CachePart} cache
 * @param {Slab} slab
 * @param {number} offset
 */
function wordsAt(cache, slab, offset) {
  const span = slab.free.find(([start, end]) => start <= offset && offset < end);
  if (span) return cache.places[span[2]].words;
  return noteOn(cache, slab.first + offset)?.includes(" state=set-aside\n") ? "state=set-aside" : "state=live";
}

/**
 * @param {CachePart} cache
 * @param {number} slot
 */
function noteOn(cache, slot) {
  return cache.notes.find(([noted]) => noted === slot)?.[1];
}

/**
 * The slab around an address and its list, if the snapshot has it in detail.
 * @param {CachePart | undefined} cache
 * @param {number} address
 */
function findSlab(cache, address) {
  for (const list of cache?.lists ?? []) {
    const slab = list.slabs.find((slab) => slab.address <= address && address < slab.address + slab.bytes);
    if (slab) return { list, slab };
  }
  return undefined;
}

/**
 * Whether the snapshot has all of a cache's slabs in detail, so that one which is missing does not exist.
 * @param {CachePart | undefined} cache
 */
function isWhole(cache) {
  return !cache || sum(cache.lists, (list) => list.slabs.length) === slabCount(cache);
}

/**
 * SLOB's caches own no pages, but draw on lists of them.
 * @param {CachePart} cache
 */
function slabCount(cache) {
  return cache.per_slab > 0 ? cache.slabs : sum(cache.lists, (list) => list.count);
}

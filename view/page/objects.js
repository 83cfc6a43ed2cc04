// Drawing a cache's objects: in stocks, and in slabs.
"use strict";

/** A slab with more objects than this is drawn as a bar. */
const MOST_CELLS = 128;

/** What the stocks are called that `whatis` has a short word for. */
const STOCK_NAMES = new Map([
  ["shared", "shared array"],
  ["alien", "alien arrays"],
  ["spare", "spare sheaf"],
]);

/** The order in which lists are drawn. */
const LIST_ORDER = ["slab", "partial", "small", "medium", "large", "full", "free"];

/**
 * What `whatis` would say of a slot, or of a span of SLOB's.
 * @param {Scene} scene
 * @param {number} slot
 * @param {string} words
 */
function whatis({ machine, now }, slot, words) {
  const physical = slot + now.object_offset;
  const address = virtual(machine, physical);
  const slab = findSlab(now, slot)?.slab;
  const what = now.per_slab > 0 ? `kind=object cache=${now.name} object=${address} offset=0 ${words}` : words;
  if (!slab) return `addr=${address} ${what}`;
  const text =
    noteOn(now, slot) ?? `${what}\nslab=${virtual(machine, slab.address)} bytes=${slab.bytes} node=${slab.node}`;
  const page = Math.floor(physical / machine.page_size).toString(16);
  return `addr=${address} ${text}\nphys=0x${physical.toString(16)} page=0x${page} node=${slab.node} zone=${slab.zone}`;
}

/**
 * @param {Scene} scene
 * @param {number} start
 * @param {number} bytes
 */
function hasLast({ last }, start, bytes) {
  return last !== undefined && start <= last.address && last.address < start + bytes;
}

/**
 * One object.
 * @param {Scene} scene
 * @param {number} slot
 * @param {string} words
 * @param {boolean} isChanged
 */
function drawObject(scene, slot, words, isChanged) {
  const { kind, owner } = kindOf(words);
  const sign =
    kind === "set-aside" ? "×" : hasLast(scene, slot, scene.now.slot_size) ? "$" : kind === "cpu" ? owner : "";
  const cell = element("span", `cell ${kind}${isChanged ? " changed" : ""}`, String(sign));
  cell.dataset.slot = String(slot);
  return withTip(cell, () => whatis(scene, slot, words));
}

/**
 * The stocks of the CPUs or of the nodes: every one that the script ever uses, so that each stays put.
 * @param {Scene} scene
 * @param {"cpu" | "node"} level
 */
function drawStocks(scene, level) {
  const states = everyState(scene.run, `cache ${scene.now.name}`);
  const ownStock = states.find((state) => state.stock)?.stock;
  const everUsed = new Set(states.flatMap((state) => state.places.map((place) => place.words)));
  const stocks = [...everUsed].map((words) => ({ words, ...kindOf(words) })).filter(({ kind }) => kind === level);
  stocks.sort((a, b) => a.owner - b.owner || a.which.localeCompare(b.which));

  return stocks.map(({ words, owner, which }) => {
    const [now, before] = [scene.now, scene.before].map(
      (cache) => cache?.places.find((place) => place.words === words) ?? { count: 0, slots: [] },
    );
    const name = `${level === "cpu" ? "cpu" : "node "}${owner} ${STOCK_NAMES.get(which) ?? (which || ownStock)}`;
    const old = new Set(before.slots);
    // What came into view from the part that was summed up has not moved.
    const arrivals = before.count > old.size ? Math.max(0, now.count - before.count) : Infinity;
    const cells = now.slots.map((slot, n) => drawObject(scene, slot, words, !old.has(slot) && n < arrivals));
    const rest = now.count - cells.length;
    return element(
      "div",
      "stock",
      element("h4", "", name, element("b", "", figure(now.count)), difference(now.count, before.count)),
      strip("", name, cells),
      rest > 0 && element("p", "more", `and ${figure(rest)} more`),
    );
  });
}

/**
 * A slab's slots: each one, or if they are many or unequal, spans of those that are alike.
 * @param {Scene} scene
 * @param {Slab} slab
 */
function drawSlots(scene, slab) {
  const { now, before } = scene;
  const old = findSlab(before, slab.address)?.slab;
  /** @param {number} offset */
  const hasChanged = (offset) =>
    before && old
      ? wordsAt(before, old, offset) !== wordsAt(now, slab, offset)
      : isWhole(before) && wordsAt(now, slab, offset) !== "state=free";
  const label = `The slab at ${virtual(scene.machine, slab.address)}`;

  if (now.per_slab > 0 && slab.length <= MOST_CELLS * now.slot_size) {
    const offsets = Array.from({ length: slab.length / now.slot_size }, (_, n) => n * now.slot_size);
    const cells = offsets.map((at) => drawObject(scene, slab.first + at, wordsAt(now, slab, at), hasChanged(at)));
    return strip(cells.length > 48 ? "crowded" : "", label, cells);
  }

  const noted = now.notes.flatMap(([slot]) => [slot - slab.first, slot - slab.first + now.slot_size]);
  const edges = new Set([0, ...[...slab.free, ...(old?.free ?? [])].flatMap(([start, end]) => [start, end]), ...noted]);
  /** @type {{ start: number, end: number, words: string, isChanged: boolean }[]} */
  const spans = [];
  for (const start of [...edges].filter((edge) => edge >= 0 && edge < slab.length).sort((a, b) => a - b)) {
    const [words, isChanged, previous] = [wordsAt(now, slab, start), hasChanged(start), spans.at(-1)];
    if (previous?.words === words && previous.isChanged === isChanged && !noted.includes(start)) continue;
    if (previous) previous.end = start;
    spans.push({ start, end: slab.length, words, isChanged });
  }
  const pieces = spans.map(({ start, end, words, isChanged }) => {
    const isLast = hasLast(scene, slab.first + start, end - start);
    const piece = element("span", `span ${kindOf(words).kind}${isChanged ? " changed" : ""}`, isLast && "$");
    piece.style.flexGrow = String(end - start);
    const extent =
      now.per_slab > 0 ? counted((end - start) / now.slot_size, "such object") : `${end - start} such bytes`;
    const last = isLast && scene.last?.whatis ? `\n\n$: ${scene.last.whatis}` : "";
    return withTip(piece, () => `${whatis(scene, slab.first + start, words)}\n${extent} from here on${last}`);
  });
  return strip("bar", label, pieces);
}

/** @param {SlabList} list */
function listName({ name, cpu, node }) {
  return name === null ? "full, on no list" : `${cpu === null ? `node ${node}` : `cpu${cpu}`} ${name}`;
}

/** @param {SlabList} list */
function listRank({ name, cpu, node }) {
  const within = (LIST_ORDER.indexOf(name ?? "") + 1 || LIST_ORDER.length + 1) / 100;
  return (cpu ?? 1000 + (node ?? 1000)) + within;
}

/**
 * How many slabs a list has. Those that are on no list are all that the others leave.
 * @param {CachePart | undefined} cache
 * @param {SlabList} like
 */
function lengthOf(cache, like) {
  if (!cache) return 0;
  if (like.name === null) return slabCount(cache) - sum(cache.lists, (list) => (list.name === null ? 0 : list.count));
  return cache.lists.find((list) => listName(list) === listName(like))?.count ?? 0;
}

/**
 * @param {Scene} scene
 * @param {Slab} slab
 * @param {SlabList} list
 */
function drawSlab(scene, slab, list) {
  const was = findSlab(scene.before, slab.address)?.list;
  const hasSameHolder = was?.cpu === list.cpu && was.node === list.node;
  const origin = was && (was.name === null ? "full" : hasSameHolder ? was.name : listName(was));
  const move = was && listName(was) !== listName(list) && `was ${origin}`;
  const news = was ? move : isWhole(scene.before) && "new";
  const address = element("code", "", `…${slab.address.toString(16)}`);
  return element("div", "slab", address, element("div", "", drawSlots(scene, slab), news && element("mark", "", news)));
}

/**
 * Every list of slabs that the script ever uses, and the slabs that the step gave back.
 * @param {Scene} scene
 */
function drawLists(scene) {
  const { now, before } = scene;
  const states = everyState(scene.run, `cache ${now.name}`);
  /** @type {SlabList} */
  const unlisted = { name: null, cpu: null, node: null, count: 0, slabs: [] };
  const everUsed = new Map(states.flatMap((state) => state.lists).map((list) => [listName(list), list]));
  if (lengthOf(now, unlisted) > 0) everUsed.set(listName(unlisted), unlisted);

  const lists = [...everUsed.values()].sort((a, b) => listRank(a) - listRank(b));
  return lists.map((like) => {
    const [name, count] = [listName(like), lengthOf(now, like)];
    const slabs = now.lists.find((list) => listName(list) === name)?.slabs ?? [];
    const gone = (before?.lists.find((list) => listName(list) === name)?.slabs ?? [])
      .filter((slab) => isWhole(now) && !findSlab(now, slab.address))
      .map((slab) => element("code", "", `…${slab.address.toString(16)}`))
      .map((address) => element("div", "slab gone", address, element("mark", "", "given back to buddy")));
    const rest = count > slabs.length && element("p", "more", `and ${figure(count - slabs.length)} more`);
    return element(
      "div",
      count > 0 || gone.length > 0 ? "list" : "list empty",
      element("h4", "", name, element("b", "", figure(count)), difference(count, lengthOf(before, like))),
      element("div", "slabs", ...slabs.map((slab) => drawSlab(scene, slab, like)), ...gone, rest),
    );
  });
}

// Drawing a cache's slabs, list by list.
"use strict";

/** A slab with more objects than this is drawn as a bar. */
const MOST_CELLS = 128;

/** The order in which lists are drawn. */
const LIST_ORDER = ["slab", "partial", "small", "medium", "large", "full", "free"];

/**
 * Where the slot starts that has an address. Objects of any size have no slots, and stand for themselves.
 * @param {CachePart} cache
 * @param {Slab} slab
 * @param {number} address
 */
function slotOf(cache, slab, address) {
  return cache.per_slab > 0 ? address - ((address - slab.first) % cache.slot_size) : address;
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
  const pinned = pinsIn(scene.pins, slab.first, slab.length).map((pin) => slotOf(now, slab, pin.address) - slab.first);
  const breaks = [...noted, ...pinned];
  const edges = new Set([
    0,
    ...[...slab.free, ...(old?.free ?? [])].flatMap(([start, end]) => [start, end]),
    ...breaks,
  ]);
  /** @type {{ start: number, end: number, words: string, isChanged: boolean }[]} */
  const spans = [];
  for (const start of [...edges].filter((edge) => edge >= 0 && edge < slab.length).sort((a, b) => a - b)) {
    const [words, isChanged, previous] = [wordsAt(now, slab, start), hasChanged(start), spans.at(-1)];
    if (previous?.words === words && previous.isChanged === isChanged && !breaks.includes(start)) continue;
    if (previous) previous.end = start;
    spans.push({ start, end: slab.length, words, isChanged });
  }
  const pieces = spans.flatMap(({ start, end, words, isChanged }) => {
    const slot = slab.first + start;
    const piece = element("span", `span ${kindOf(words).kind}${isChanged ? " changed" : ""}`);
    piece.style.flexGrow = String(end - start);
    const extent =
      now.per_slab > 0 ? counted((end - start) / now.slot_size, "such object") : `${end - start} such bytes`;
    withTip(piece, () => `${whatis(scene, slot, words)}\n${extent} from here on`);
    if (!pinned.includes(start)) return piece;
    // A pinned object may be too narrow to see, so it gets a cell in front of its span.
    const isSetAside = pinsIn(scene.pins, slot, 1).some((pin) => pin.whatis?.includes("state=set-aside"));
    return [drawObject(scene, slot, isSetAside ? "state=set-aside" : words, isChanged), piece];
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
  const names = drawNames(scene.machine, pinsIn(scene.pins, slab.first, slab.length), (at) =>
    slotOf(scene.now, slab, at),
  );
  const body = element("div", "", drawSlots(scene, slab), ...names, news && element("mark", "", news));
  return element("div", "slab", address, body);
}

/**
 * The slabs of the objects that the step has reported.
 * @param {Scene} scene
 */
function drawReportedSlabs(scene) {
  const isReported = (/** @type {Slab} */ slab) =>
    pinsIn(scene.pins, slab.address, slab.bytes).some((pin) => pin.is_reported);
  return scene.now.lists.flatMap((list) => list.slabs.filter(isReported).map((slab) => drawSlab(scene, slab, list)));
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

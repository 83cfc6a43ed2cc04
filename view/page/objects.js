// Drawing a cache's objects, and the stocks that hold the free ones.
"use strict";

/** What the stocks are called that `whatis` has a short word for. */
const STOCK_NAMES = new Map([
  ["shared", "shared array"],
  ["alien", "alien arrays"],
  ["spare", "spare sheaf"],
]);

/**
 * What `whatis` would say of a slot, or of a span of SLOB's.
 * @param {Scene} scene
 * @param {number} slot
 * @param {string} words
 */
function whatis({ machine, now, pins }, slot, words) {
  const physical = slot + now.object_offset;
  const address = virtual(machine, physical);
  const slab = findSlab(now, slot)?.slab;
  const what = now.per_slab > 0 ? `kind=object cache=${now.name} object=${address} offset=0 ${words}` : words;
  if (!slab) return `addr=${address} ${what}`;
  const known = noteOn(now, slot) ?? pins.find((pin) => pin.address === physical)?.whatis;
  const text = known ?? `${what}\nslab=${virtual(machine, slab.address)} bytes=${slab.bytes} node=${slab.node}`;
  const page = Math.floor(physical / machine.page_size).toString(16);
  return `addr=${address} ${text}\nphys=0x${physical.toString(16)} page=0x${page} node=${slab.node} zone=${slab.zone}`;
}

/**
 * @param {string} kind
 * @param {number} address Cells with the same address are the same thing.
 * @param {Pin[]} pins Those that are in it.
 * @param {boolean} isChanged
 * @param {string} unpinned Its sign if there are none.
 */
function drawCell(kind, address, pins, isChanged, unpinned = "") {
  const cell = element("span", `cell ${kind}`, kind === "set-aside" ? "×" : (signOf(pins) ?? unpinned));
  const isReported = pins.some((pin) => pin.is_reported);
  cell.classList.toggle("reported", isReported);
  cell.classList.toggle("changed", isChanged);
  cell.dataset.slot = String(address);
  return cell;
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
  const pins = pinsIn(scene.pins, slot, scene.now.per_slab > 0 ? scene.now.slot_size : 1);
  const cell = drawCell(kind, slot, pins, isChanged, kind === "cpu" ? String(owner) : "");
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

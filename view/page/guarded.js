// Drawing the objects that are in no slab, since each has a page to itself between unmapped ones.
"use strict";

/**
 * @param {MachinePart} machine
 * @param {Pin} pin One that is in the object, or beside it.
 * @param {[number, number]} object Its address and its bytes.
 * @param {Pin[]} pins All that are in it or beside it.
 * @param {boolean} isChanged
 */
function drawGuardedObject(machine, pin, [start, bytes], pins, isChanged) {
  const isFree = pin.whatis?.includes("state=free") ?? false;
  const cell = drawCell(isFree ? "free" : "live", start, pins, isChanged);
  withTip(cell, () => `addr=${virtual(machine, pin.address)} ${pin.whatis}`);
  const rest = element("span", "rest", isFree ? "freed, and unmapped" : "red zone");
  const page = element("span", "page", ...(start % machine.page_size === 0 ? [cell, rest] : [rest, cell]));
  const [left, right] = [0, 1].map(() => element("span", "unmapped", "unmapped"));
  const heading = element(
    "h4",
    "",
    element("code", "", `…${start.toString(16)}`),
    element("b", "", size(bytes)),
    ...drawNames(machine, pins, () => start),
  );
  const label = `The guarded object at ${virtual(machine, start)}`;
  return element("div", "whole", heading, strip("guarded", label, [left, page, right]));
}

/**
 * A cache's guarded objects that are pinned.
 * @param {ScriptRun} run
 * @param {CachePart} cache
 * @param {number} step
 */
function drawGuarded(run, cache, step) {
  const pins = pinsAt(run, step).filter((pin) => pin.cache === cache.name);
  /** @type {Map<number, HTMLElement>} */
  const objects = new Map();
  for (const pin of pins) {
    const object = pin.guarded;
    if (!object || objects.has(object[0])) continue;
    const own = pins.filter((other) => other.guarded?.[0] === object[0]);
    const isChanged = !pinsAt(run, step - 1).some((old) => old.whatis === pin.whatis);
    objects.set(object[0], drawGuardedObject(machineOf(run), pin, object, own, isChanged));
  }
  return [...objects.values()];
}

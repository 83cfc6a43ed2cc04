// The addresses that the reader has reason to look for: `$`, those with names, and the objects of reports.
"use strict";

/**
 * @param {ScriptRun} run
 * @param {number} step
 */
function pinsAt(run, step) {
  return (partAt(run, "pins", step)?.pins ?? []).filter((pin) => pin.address !== 0);
}

/**
 * @param {Pin[]} pins
 * @param {number} start
 * @param {number} bytes
 */
function pinsIn(pins, start, bytes) {
  return pins.filter(({ address }) => start <= address && address < start + bytes);
}

/**
 * The value of `$`, if a step has just allocated it. It may have the same address as before, if that was free.
 * @param {ScriptRun} run
 * @param {number} step
 */
function allocatedAt(run, step) {
  const [now, before] = [step, step - 1].map((at) => pinsAt(run, at).find((pin) => pin.name === "$"));
  const isInUse = (/** @type {Pin | undefined} */ pin) => pin?.pages || pin?.whatis?.includes("state=live");
  return now?.address !== before?.address || (isInUse(now) && !isInUse(before)) ? now : undefined;
}

/**
 * The one character that a cell has room for.
 * @param {Pin[]} pins Those that are in it.
 */
function signOf(pins) {
  if (pins.some((pin) => pin.is_reported)) return "!";
  // `$` comes first, and a name is told by its first letter.
  return pins.find((pin) => pin.name)?.name?.replace(/^\$(.).*/, "$1");
}

/**
 * The whole names of some pins. Pointing at one points at its cell.
 * @param {MachinePart} machine
 * @param {Pin[]} pins
 * @param {(address: number) => number} cellOf The `data-slot` of the cell that has an address.
 */
function drawNames(machine, pins, cellOf) {
  const named = pins.filter(({ name }) => name !== null && name !== "$");
  return named.map(({ name, address }) => {
    const label = element("code", "name", name ?? "");
    label.dataset.slot = String(cellOf(address));
    return withTip(label, () => `${name} is ${virtual(machine, address)}`);
  });
}

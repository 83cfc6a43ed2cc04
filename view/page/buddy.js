// Drawing buddy's free lists: a column for each order, and a row for each CPU and zone. Pageblocks follow.
"use strict";

/** How many blocks of a list are drawn below its length. */
const MOST_BLOCKS = 5;

const ORDERS = Array.from({ length: 11 }, (_, order) => order);

/** @param {ScriptRun} run */
function zoneKeys(run) {
  return /** @type {`zone ${string}`[]} */ (Object.keys(run.steps[0].parts).filter((key) => key.startsWith("zone ")));
}

/**
 * One list: its length, and its first blocks.
 * @param {MachinePart} machine
 * @param {number} order
 * @param {BlockList | undefined} now
 * @param {BlockList | undefined} before
 */
function drawBlocks(machine, order, now, before) {
  const [count, oldCount] = [now?.count ?? 0, before?.count ?? 0];
  const old = before?.blocks ?? [];
  const blocks = (now?.blocks ?? []).slice(0, MOST_BLOCKS).map((address, n) => {
    // What came into view from the part that was summed up has not moved.
    const isNew = !old.includes(address) && (oldCount === old.length || n < count - oldCount);
    const parked = now?.cpu === null ? "" : " parked=per-cpu";
    const text = () => `addr=${virtual(machine, address)} kind=page state=free order=${order}${parked}`;
    return withTip(element("span", `block${isNew ? " changed" : ""}`), text);
  });
  return element(
    "td",
    count > 0 ? "" : "none",
    element("div", "count", element("b", "", figure(count)), difference(count, oldCount)),
    element("div", "blocks", ...blocks),
  );
}

/**
 * @param {ScriptRun} run
 * @param {MachinePart} machine
 * @param {number} step
 */
function drawBuddy(run, machine, step) {
  const rows = zoneKeys(run).flatMap((key) => {
    const states = [step, Math.max(step - 1, 0)].map((at) => partAt(run, key, at));
    // A CPU has a row, above its zone's, only while it has pages or has just lost them.
    const cpus = new Set(states.flatMap((zone) => zone?.lists.flatMap((list) => list.cpu ?? []) ?? []));
    return [...[...cpus].sort((a, b) => a - b), null].map((cpu) => {
      const cells = ORDERS.map((order) => {
        const [now, before] = states.map((zone) =>
          zone?.lists.find((list) => list.cpu === cpu && list.order === order),
        );
        // A CPU has no lists of larger blocks.
        return cpu !== null && order > 3 ? element("td", "") : drawBlocks(machine, order, now, before);
      });
      const name = cpu === null ? key.slice("zone ".length) : `cpu${cpu}`;
      return element("tr", cpu === null ? "zone" : "", element("th", "", name), ...cells);
    });
  });
  const headings = ORDERS.map((order) => {
    const bytes = size(machine.page_size << order).replace(/ (.)iB/, "$1");
    return element("th", "", String(order), element("small", "", bytes));
  });
  const head = element("thead", "", element("tr", "", element("th", "", "order"), ...headings));
  return strip("buddy", "Free blocks", [element("table", "", head, element("tbody", "", ...rows))]);
}

/**
 * Each zone's pageblocks in order, with those of one type that follow each other drawn as one.
 * @param {ScriptRun} run
 * @param {number} step
 */
function drawPageblocks(run, step) {
  return zoneKeys(run).map((key) => {
    const [now, before] = [step, Math.max(step - 1, 0)].map((at) => partAt(run, key, at)?.pageblocks ?? []);
    const stretches = now.map(({ address, count, type }) => {
      const isNew = !before.some((old) => old.address === address && old.count === count && old.type === type);
      const stretch = element("span", `pageblock ${type}${isNew ? " changed" : ""}`, `${figure(count)} ${type}`);
      const text = () => `${counted(count, `${type} pageblock`)}, from ${virtual(machineOf(run), address)} on`;
      return withTip(stretch, text);
    });
    const label = `Pageblocks of ${key.slice("zone ".length)}`;
    return strip("pageblocks", label, [element("span", "more", label), ...stretches]);
  });
}

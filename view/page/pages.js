// Drawing the blocks that are whole pages: kmalloc's large ones, and those of `alloc_pages`.
"use strict";

/** A larger block has several pages to a cell. */
const MOST_PAGE_CELLS = 64;

/**
 * @param {MachinePart} machine
 * @param {Pin} pin One that is in the block, or was.
 * @param {[number, number]} block Its address and its bytes.
 * @param {Pin[]} pins All that there are at this step.
 * @param {"" | "new" | "given back to buddy"} news
 */
function drawBlock(machine, pin, [start, bytes], pins, news) {
  const pages = bytes / machine.page_size;
  const pagesEach = 2 ** Math.max(0, Math.ceil(Math.log2(pages / MOST_PAGE_CELLS)));
  const bytesEach = pagesEach * machine.page_size;
  const isFree = news === "given back to buddy";
  const words = isFree ? "kind=page state=free" : (pin.whatis ?? `kind=page state=allocated order=${Math.log2(pages)}`);
  const cells = Array.from({ length: Math.ceil(pages / pagesEach) }, (_, n) => {
    const [address, count] = [start + n * bytesEach, Math.min(pagesEach, pages - n * pagesEach)];
    const cell = drawCell(isFree ? "free" : "live", address, pinsIn(pins, address, bytesEach), news !== "");
    const extent = `This is ${counted(count, "page")} of it, from ${virtual(machine, address)} on`;
    return withTip(cell, () => `addr=${virtual(machine, pin.address)} ${words}\n${extent}`);
  });
  const heading = element(
    "h4",
    "",
    element("code", "", `…${start.toString(16)}`),
    element("b", "", counted(pages, "page")),
    element("span", "more", `${size(bytes)}${pagesEach > 1 ? `, ${figure(pagesEach)} pages to a square` : ""}`),
    ...drawNames(machine, pinsIn(pins, start, bytes), (address) => address - ((address - start) % bytesEach)),
    news !== "" && element("mark", "", news),
  );
  return element("div", "whole", heading, strip("", `The pages from ${virtual(machine, start)} on`, cells));
}

/**
 * The blocks that are pinned, and those that were until the step freed them.
 * @param {ScriptRun} run
 * @param {number} step
 */
function drawWholePages(run, step) {
  const [machine, now, allocated] = [machineOf(run), pinsAt(run, step), allocatedAt(run, step)];
  const freed = pinsAt(run, step - 1).filter((old) => now.some((pin) => pin.address === old.address && !pin.pages));
  /** @type {Map<number, HTMLElement>} */
  const blocks = new Map();
  for (const pin of [...now, ...freed]) {
    if (!pin.pages || blocks.has(pin.pages[0])) continue;
    const news = freed.includes(pin) ? "given back to buddy" : pin === allocated ? "new" : "";
    blocks.set(pin.pages[0], drawBlock(machine, pin, pin.pages, now, news));
  }
  return [...blocks].sort(([a], [b]) => a - b).map(([, block]) => block);
}

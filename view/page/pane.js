// One allocator at one step: what the kernel said, and the picture from the CPUs down to buddy.
"use strict";

/**
 * @param {CachePart} cache
 * @param {string} asked The name by which the reader knows it.
 */
function describeCache(cache, asked) {
  const merged = asked === cache.name ? "" : `merged into ${cache.name} · `;
  if (cache.per_slab === 0) return `${merged}${figure(cache.objects)} in use · on pages that all caches share`;
  const live = cache.objects - sum(cache.places, (place) => place.count);
  const slabs = `${counted(cache.slabs, "slab")} of ${cache.per_slab} × ${size(cache.slot_size)}`;
  return `${merged}${figure(live)} in use · ${slabs} · ${counted(cache.pages, "page")}`;
}

/**
 * @param {string} title
 * @param {string} classes
 * @param {HTMLElement[]} contents
 * @param {string} otherwise What to say if there are none.
 */
function drawBand(title, classes, contents, otherwise) {
  const body = element("div", classes, ...(contents.length > 0 ? contents : [element("p", "more", otherwise)]));
  return element("section", "band", element("h3", "", title), body);
}

/**
 * What is said of a subject, and the bands above buddy's.
 * @typedef {{ facts: string, reportedSlabs: HTMLElement[], bands: HTMLElement[] }} Picture
 */

/**
 * @param {ScriptRun} run
 * @param {string | undefined} name
 * @param {number} step
 * @returns {Picture}
 */
function cachePicture(run, name, step) {
  const now = name === undefined ? undefined : cacheAt(run, name, step);
  const scene = now && {
    run,
    machine: machineOf(run),
    now,
    before: cacheAt(run, now.name, Math.max(step - 1, 0)),
    pins: pinsAt(run, step),
  };
  const missing = name === undefined ? "No cache is in use yet." : "There is no such cache at this step.";
  /** @param {"cpu" | "node"} level */
  const stocks = (level) => (scene ? drawStocks(scene, level) : []);
  const guarded = now ? drawGuarded(run, now, step) : [];
  return {
    facts: now && name ? describeCache(now, name) : "",
    reportedSlabs: scene ? drawReportedSlabs(scene) : [],
    bands: [
      ...(guarded.length > 0 ? [drawBand("Guarded", "", guarded, "")] : []),
      drawBand("CPUs", "stocks", stocks("cpu"), scene ? "No CPU keeps objects of this cache." : missing),
      drawBand("Nodes", "stocks", stocks("node"), scene ? "No node keeps objects outside their slabs." : ""),
      drawBand(now?.per_slab === 0 ? "Pages" : "Slabs", "lists", scene ? drawLists(scene) : [], scene ? "None." : ""),
    ],
  };
}

/**
 * @param {ScriptRun} run
 * @param {number} step
 * @returns {Picture}
 */
function pagesPicture(run, step) {
  return {
    facts: "the blocks that $ or a name is in",
    reportedSlabs: [],
    bands: [
      drawBand("CPUs", "", [], "These blocks belong to no cache, so no CPU has a stock of them."),
      drawBand("Nodes", "", [], "Nor has any node."),
      drawBand("Pages", "", drawWholePages(run, step), "None."),
    ],
  };
}

/**
 * @param {ScriptRun} run
 * @param {string | undefined} subject The name of the cache to draw, or WHOLE_PAGES.
 * @param {number} step
 */
function drawPane(run, subject, step) {
  const { facts, reportedSlabs, bands } =
    subject === WHOLE_PAGES ? pagesPicture(run, step) : cachePicture(run, subject, step);
  const pane = element(
    "article",
    "pane",
    element("h2", "", runName(run), element("code", "", subject), element("small", "", facts)),
    drawSaid(run, step, reportedSlabs),
    ...bands,
    drawBand("Buddy", "", [drawBuddy(run, machineOf(run), step), ...drawPageblocks(run, step)], ""),
  );
  pane.dataset.allocator = run.allocator;
  return pane;
}

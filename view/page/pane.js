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
 * @param {ScriptRun} run
 * @param {string | undefined} name The cache to draw.
 * @param {number} step
 */
function drawPane(run, name, step) {
  const machine = /** @type {MachinePart} */ (run.steps[0].parts.machine);
  const now = name === undefined ? undefined : cacheAt(run, name, step);
  const scene = now && {
    run,
    machine,
    now,
    before: cacheAt(run, now.name, Math.max(step - 1, 0)),
    last: partAt(run, "last", step),
  };
  const missing = name === undefined ? "No cache is in use yet." : "There is no such cache at this step.";
  /** @param {"cpu" | "node"} level */
  const stocks = (level) => (scene ? drawStocks(scene, level) : []);
  const facts = element("small", "", now && name ? describeCache(now, name) : "");
  const pane = element(
    "article",
    "pane",
    element("h2", "", runName(run), element("code", "", name), facts),
    drawSaid(run, machine, step),
    drawBand("CPUs", "stocks", stocks("cpu"), scene ? "No CPU keeps objects of this cache." : missing),
    drawBand("Nodes", "stocks", stocks("node"), scene ? "No node keeps objects outside their slabs." : ""),
    drawBand(now?.per_slab === 0 ? "Pages" : "Slabs", "lists", scene ? drawLists(scene) : [], scene ? "None." : ""),
    drawBand("Buddy", "", [drawBuddy(run, machine, step)], ""),
  );
  pane.dataset.allocator = run.allocator;
  return pane;
}

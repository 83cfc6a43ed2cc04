// One allocator at one step: what the kernel said, and the picture from the CPUs down to buddy.
"use strict";

/**
 * @param {Run} run
 * @param {number} step
 */
function drawSaid(run, step) {
  const { status, lines, omitted } = run.steps[step];
  /** @param {LineKind[]} kinds */
  const said = (...kinds) => lines.filter(([kind]) => kinds.includes(kind)).map(([, text]) => text);
  /** @type {(classes: string, lines: string[]) => HTMLElement | false} */
  const block = (classes, lines) => lines.length > 0 && element("pre", classes, lines.join("\n"));
  /** @type {(classes: string, title: string, text: string) => HTMLElement} */
  const notice = (classes, title, text) => element("p", `notice ${classes}`, element("b", "", title), " ", text);

  // Addresses are as short as the slabs' labels.
  const top = `${run.steps[0].parts.machine?.linear.replace(/0+$/, "")}0*`;
  const sentences = said("sentence").map((text) => {
    const verb = text.slice(0, text.indexOf(": ") + 1);
    const rest = text.slice(verb.length).replaceAll(new RegExp(top, "g"), "…");
    return element("p", verb === "buddy:" ? "sentence of-buddy" : "sentence", element("b", "", verb), rest);
  });
  // More lines than a result has are likely to be a table.
  const isWide = said("report").length > 0 || said("output").length > 3;
  const box = element(
    "div",
    isWide ? "said wide" : "said",
    status === "stopped" && notice("error", "Stopped.", "The kernel has ended. The picture is its last."),
    ...said("lacks").map((text) => notice("lacks", "Not in this allocator:", `${text.slice("error: ".length)}.`)),
    ...said("error").map((text) => notice("error", "Error:", text.slice("error: ".length))),
    block("report", said("report")),
    ...sentences,
    block("output", said("output")),
    omitted > 0 && element("p", "more", `and ${counted(omitted, "more line")}`),
  );
  const silence =
    step === 0 ? "The kernel has booted. Press the right arrow key, or ›." : "The kernel printed nothing.";
  if (!box.hasChildNodes()) box.append(element("p", "more", silence));
  return box;
}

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
 * @param {Run} run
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
  const allocator = run.allocator.toUpperCase();
  const missing = name === undefined ? "No cache is in use yet." : "There is no such cache at this step.";
  /** @param {"cpu" | "node"} level */
  const stocks = (level) => (scene ? drawStocks(scene, level) : []);
  const facts = element("small", "", now && name ? describeCache(now, name) : "");
  const pane = element(
    "article",
    "pane",
    element("h2", "", allocator, element("code", "", name), facts),
    drawSaid(run, step),
    drawBand("CPUs", "stocks", stocks("cpu"), scene ? "No CPU keeps objects of this cache." : missing),
    drawBand("Nodes", "stocks", stocks("node"), scene ? "No node keeps objects outside their slabs." : ""),
    drawBand(now?.per_slab === 0 ? "Pages" : "Slabs", "lists", scene ? drawLists(scene) : [], scene ? "None." : ""),
    drawBand("Buddy", "", [drawBuddy(run, machine, step)], ""),
  );
  pane.dataset.allocator = run.allocator;
  return pane;
}

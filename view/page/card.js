// One run of a replay: what its memory is made of at a moment, and its figures for the whole trace.
"use strict";

/** @type {[Share, string][]} */
const SHARES = [
  ["live", "asked for"],
  ["rounding", "lost to rounding"],
  ["metadata", "metadata"],
  ["parked", "parked for CPUs"],
  ["free", "free in slabs"],
];

/**
 * By what share a figure differs from another, if it does.
 * @param {number} value
 * @param {number} base
 */
function change(value, base) {
  const percent = `${value > base ? "+" : "−"}${Math.abs((100 * (value - base)) / base).toFixed(1)}%`;
  return value !== base && element("mark", "", base === 0 ? "new" : percent);
}

/**
 * The figures of `make replay`, but for the bytes, which the moments have.
 * @param {TraceRun} run
 * @param {TraceRun} base What to compare them with.
 */
function drawFigures(run, base) {
  const figures = Object.entries(run.figures).filter(([key]) => !key.endsWith("_bytes"));
  const rows = figures.map(([key, value]) =>
    element(
      "tr",
      "",
      element("th", "", element("code", "", key)),
      element("td", "", value),
      run !== base && element("td", "", change(Number(value), Number(base.figures[key]))),
    ),
  );
  return element("table", "figures", ...rows);
}

/**
 * The bars of all runs and moments have the same scales, which end at `most`.
 * @param {TraceFilm} film
 * @param {TraceRun} run
 * @param {TraceRun} base The run that its figures are compared with, which may be itself.
 * @param {number} now After how many events.
 * @param {{ held: number, waste: number }} most
 * @param {(events: number) => void} seek
 */
function drawCard(film, run, base, now, most, seek) {
  const [moment, peak] = [momentAt(run, now), peakOf(run)];
  const pieces = SHARES.map(([share]) => {
    const piece = element("span", `share ${share}`);
    piece.style.width = `${(100 * moment[share]) / most.held}%`;
    return piece;
  });
  const shares = SHARES.map(([share, text]) =>
    element(
      "tr",
      "",
      element("th", "", element("span", `share key ${share}`), text),
      element("td", "", size(moment[share])),
      element("td", "", `${Math.round((100 * moment[share]) / Math.max(1, moment.held))}%`),
    ),
  );
  const wasters = moment.waste.map(([name, bytes]) => {
    const row = element("tr", "", element("th", "", element("code", "", name)), element("td", "", size(bytes)));
    row.style.setProperty("--part", `${(100 * bytes) / most.waste}%`);
    return row;
  });
  const line = shape("polyline", { ...lineStyle(film, run), points: "0,5 40,5" });
  const toPeak = element("button", "", `▼ Peak: ${size(peak.held)} after ${counted(peak.events, "event")}`);
  toPeak.addEventListener("click", () => seek(peak.events));
  const card = element(
    "article",
    "card",
    element("h2", "", shape("svg", { viewBox: "0 0 40 10", class: "key" }, line), runName(run)),
    element(
      "p",
      "held",
      element("b", "", size(moment.held)),
      // The other side of a comparison peaks at moments that this one has not recorded.
      moment.events !== now && `, as after ${counted(moment.events, "event")}`,
      moment.held === peak.held && ", its peak",
    ),
    element("div", "shares", ...pieces),
    element("table", "made-of", ...shares),
    element("h3", "", "Caches that waste most"),
    wasters.length > 0 ? element("table", "waste", ...wasters) : element("p", "more", "None wastes anything."),
    element("h3", "", "The whole replay"),
    toPeak,
    drawFigures(run, base),
  );
  card.dataset.allocator = run.allocator;
  return card;
}

// Playing a replay: memory over time, what it is made of, and the caches that waste most.
"use strict";

/** @type {[Share, string][]} */
const SHARES = [
  ["live", "asked for"],
  ["rounding", "lost to rounding"],
  ["metadata", "metadata"],
  ["parked", "parked for CPUs"],
  ["free", "free in slabs"],
];

/** Each allocator's line has a pattern of its own, as well as a colour. */
const DASHES = ["", "10 5", "2 5", "14 4 2 4", "6 3 6 9"];

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 */
function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.append(...children);
  return made;
}

/**
 * Round values from 0 up to `most`, at most `count` steps apart.
 * @param {number} most
 * @param {number} count
 * @param {number} base 2 for bytes, and 10 for anything else.
 */
function ticks(most, count, base) {
  const power = base ** Math.max(0, Math.floor(Math.log(most / count) / Math.log(base)));
  const step = power * ((base === 2 ? [1, 2] : [1, 2, 5, 10]).find((n) => n * power * count >= most) ?? base);
  return Array.from({ length: Math.floor(most / step) + 1 }, (_, n) => n * step);
}

/**
 * @param {TraceFilm} film
 * @param {number} step
 * @param {number} width
 * @param {(step: number) => void} goTo
 */
function drawChart({ runs }, step, width, goTo) {
  const { moments } = runs[0];
  const height = Math.max(220, Math.min(innerHeight * 0.36, width * 0.5));
  const [left, right, top, bottom] = [64, width - 84, 12, height - 42];
  const events = Math.max(1, moments[moments.length - 1].events);
  const most = 1.05 * Math.max(1, ...runs.flatMap((run) => run.moments.map((moment) => moment.held)));
  const x = (/** @type {number} */ at) => left + ((right - left) * at) / events;
  const y = (/** @type {number} */ bytes) => bottom - ((bottom - top) * bytes) / most;
  /** @type {(moments: Moment[], key: "held" | "live") => string} */
  const points = (moments, key) => moments.map((moment) => `${x(moment.events)},${y(moment[key])}`).join(" ");

  const chart = shape("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "Memory over time" });
  for (const bytes of ticks(most, 6, 2)) {
    chart.append(shape("line", { class: "grid", x1: left, x2: right, y1: y(bytes), y2: y(bytes) }));
    chart.append(shape("text", { x: left - 8, y: y(bytes) + 4, "text-anchor": "end" }, size(bytes)));
  }
  for (const at of ticks(events, (right - left) / 90, 10)) {
    chart.append(shape("text", { x: x(at), y: bottom + 18, "text-anchor": "middle" }, figure(at)));
  }
  chart.append(
    shape("text", { x: (left + right) / 2, y: height - 4, "text-anchor": "middle" }, "allocations and frees"),
    shape("polygon", { class: "asked", points: `${left},${bottom} ${points(moments, "live")} ${right},${bottom}` }),
    shape("line", { class: "cursor", x1: x(moments[step].events), x2: x(moments[step].events), y1: top, y2: bottom }),
  );
  const labels = [{ text: "asked for", classes: "", at: y(moments[moments.length - 1].live) }];
  runs.forEach(({ allocator, moments }, n) => {
    const classes = `series-${n % DASHES.length}`;
    const line = { class: classes, "stroke-dasharray": DASHES[n % DASHES.length], points: points(moments, "held") };
    const dot = { class: classes, cx: x(moments[step].events), cy: y(moments[step].held), r: 4 };
    chart.append(shape("polyline", line), shape("circle", dot));
    labels.push({ text: allocator.toUpperCase(), classes, at: y(moments[moments.length - 1].held) });
  });
  // Lines that end close together get their labels one above the other.
  let floor = bottom;
  for (const { text, classes, at } of labels.sort((a, b) => b.at - a.at)) {
    floor = Math.min(floor - 15, at);
    chart.append(shape("text", { class: `label ${classes}`, x: right + 8, y: floor + 4 }, text));
  }
  chart.addEventListener("click", (event) => {
    const clicked = /** @type {MouseEvent} */ (event).clientX - chart.getBoundingClientRect().left;
    const distances = moments.map((moment) => Math.abs(x(moment.events) - clicked));
    goTo(distances.indexOf(Math.min(...distances)));
  });
  return chart;
}

/**
 * One allocator at one moment. The bars of all allocators and moments have the same scales.
 * @param {TraceFilm["runs"][number]} run
 * @param {number} index
 * @param {number} step
 * @param {{ held: number, waste: number }} most
 */
function drawMoment({ allocator, moments }, index, step, most) {
  const moment = moments[step];
  const peak = Math.max(...moments.map(({ held }) => held));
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
  const dashes = { class: `series-${index % DASHES.length}`, "stroke-dasharray": DASHES[index % DASHES.length] };
  const key = shape(
    "svg",
    { viewBox: "0 0 40 10", class: "key" },
    shape("polyline", { ...dashes, points: "0,5 40,5" }),
  );
  const card = element(
    "article",
    "card",
    element("h2", "", key, allocator.toUpperCase()),
    element(
      "p",
      "held",
      element("b", "", size(moment.held)),
      moment.held === peak ? ", its peak" : ` (peak ${size(peak)})`,
    ),
    element("div", "shares", ...pieces),
    element("table", "made-of", ...shares),
    element("h3", "", "Caches that waste most"),
    wasters.length > 0 ? element("table", "waste", ...wasters) : element("p", "more", "None wastes anything."),
  );
  card.dataset.allocator = allocator;
  return card;
}

/**
 * @param {TraceFilm} film
 * @param {(step: number) => void} goTo
 * @returns {Player}
 */
function tracePlayer(film, goTo) {
  const stage = byId("stage", HTMLElement);
  const all = film.runs.flatMap((run) => run.moments);
  const most = {
    held: Math.max(1, ...all.map((moment) => moment.held)),
    waste: Math.max(1, ...all.map((moment) => moment.waste[0]?.[1] ?? 0)),
  };
  byId("legend", HTMLElement).append(
    ...SHARES.map(([share, text]) => element("span", "", element("span", `share key ${share}`), text)),
    element("span", "", "A cache’s waste is its rounding, and its parked and free objects."),
  );
  return {
    lastStep: film.runs[0].moments.length - 1,
    show({ step }) {
      const chart = element("section", "chart", element("h2", "", "Memory that each allocator holds"));
      const cards = film.runs.map((run, index) => drawMoment(run, index, step, most));
      stage.replaceChildren(chart, element("div", "cards", ...cards));
      chart.append(drawChart(film, step, chart.clientWidth, goTo));
      const { events, microseconds } = film.runs[0].moments[step];
      return `after ${counted(events, "event")}${microseconds > 0 ? `, ${(microseconds / 1e6).toFixed(3)} s` : ""}`;
    },
  };
}

// A replay's chart: the memory that each run holds over time, and where it peaks.
"use strict";

/** Each allocator's line has a pattern of its own, as well as a colour. */
const DASHES = ["", "10 5", "2 5", "14 4 2 4", "6 3 6 9"];

/** How far apart the lines' labels are, at least. */
const LABEL_HEIGHT = 16;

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
 * How a run's line is drawn. That with AGAINST is its allocator's, but thin.
 * @param {TraceFilm} film
 * @param {TraceRun} run
 */
function lineStyle(film, run) {
  const series = allocatorsOf(film).indexOf(run.allocator) % DASHES.length;
  return { class: `series-${series}${run.against && " against"}`, "stroke-dasharray": DASHES[series] };
}

/**
 * The first moment at which a run holds the most.
 * @param {TraceRun} run
 */
function peakOf({ moments }) {
  return moments.reduce((peak, moment) => (moment.held > peak.held ? moment : peak));
}

/**
 * A run's last moment that is no later than some events.
 * @param {TraceRun} run
 * @param {number} events
 */
function momentAt({ moments }, events) {
  return moments.findLast((moment) => moment.events <= events) ?? moments[0];
}

/**
 * Moves labels apart, and no further than they need to stay between `top` and `bottom`.
 * @param {{ at: number }[]} labels
 * @param {number} top
 * @param {number} bottom
 */
function spread(labels, top, bottom) {
  const order = labels.toSorted((a, b) => a.at - b.at);
  order.forEach((label, n) => (label.at = Math.max(label.at, n > 0 ? order[n - 1].at + LABEL_HEIGHT : top)));
  order.reverse();
  order.forEach((label, n) => (label.at = Math.min(label.at, n > 0 ? order[n - 1].at - LABEL_HEIGHT : bottom)));
}

/**
 * @param {TraceFilm} film
 * @param {TraceRun[]} runs
 * @param {number} now After how many events the cursor is.
 * @param {number} width
 * @param {(events: number) => void} seek
 */
function drawChart(film, runs, now, width, seek) {
  const { moments } = runs[0];
  const height = Math.max(220, 60 + LABEL_HEIGHT * (runs.length + 1), Math.min(innerHeight * 0.36, width * 0.5));
  const [left, right, top, bottom] = [64, width - (againstOf(film) ? 124 : 84), 16, height - 42];
  const events = Math.max(1, moments[moments.length - 1].events);
  const most = 1.05 * Math.max(1, ...runs.map((run) => peakOf(run).held));
  const x = (/** @type {number} */ at) => left + ((right - left) * at) / events;
  const y = (/** @type {number} */ bytes) => bottom - ((bottom - top) * bytes) / most;
  /** @type {(moments: Moment[], key: "held" | "live") => string} */
  const points = (moments, key) => moments.map((moment) => `${x(moment.events)},${y(moment[key])}`).join(" ");

  const chart = shape("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "Memory over time" });
  for (const bytes of ticks(most, 6, 2)) {
    chart.append(shape("line", { class: "grid", x1: left, x2: right, y1: y(bytes), y2: y(bytes) }));
    chart.append(shape("text", { x: left - 8, y: y(bytes) + 4, "text-anchor": "end" }, size(bytes)));
  }
  for (const at of ticks(events, (right - left) / 75, 10)) {
    chart.append(shape("text", { x: x(at), y: bottom + 18, "text-anchor": "middle" }, figure(at)));
  }
  chart.append(
    shape("text", { x: (left + right) / 2, y: height - 4, "text-anchor": "middle" }, "events"),
    shape("polygon", { class: "asked", points: `${left},${bottom} ${points(moments, "live")} ${right},${bottom}` }),
    shape("line", { class: "cursor", x1: x(now), x2: x(now), y1: top, y2: bottom }),
  );
  const labels = [{ text: "asked for", classes: "", at: y(moments[moments.length - 1].live) }];
  for (const run of runs) {
    const [style, moment] = [lineStyle(film, run), momentAt(run, now)];
    chart.append(
      shape("polyline", { ...style, points: points(run.moments, "held") }),
      shape("circle", { class: style.class, cx: x(moment.events), cy: y(moment.held), r: 4 }),
    );
    const text = `${run.allocator.toUpperCase()}${run.against && " with"}`;
    labels.push({ text, classes: style.class, at: y(momentAt(run, events).held) });
  }
  // The peaks come after all lines, so that none covers them.
  for (const run of runs) {
    const peak = peakOf(run);
    const outline = {
      class: `peak ${lineStyle(film, run).class}`,
      d: `M${x(peak.events)},${y(peak.held)} l-6,-11 h12 z`,
    };
    const marker = shape("path", outline, shape("title", {}, `The peak of ${runName(run)}: ${size(peak.held)}`));
    marker.addEventListener("click", (event) => {
      event.stopPropagation();
      seek(peak.events);
    });
    chart.append(marker);
  }
  spread(labels, top, bottom - LABEL_HEIGHT / 2);
  for (const { text, classes, at } of labels) {
    chart.append(shape("text", { class: `label ${classes}`, x: right + 8, y: at + 4 }, text));
  }
  chart.addEventListener("click", (event) => {
    const clicked = /** @type {MouseEvent} */ (event).clientX - chart.getBoundingClientRect().left;
    seek(((clicked - left) * events) / (right - left));
  });
  return chart;
}

// Playing a replay: its moments, and a chart and cards of the chosen runs at each.
"use strict";

/**
 * The first allocator whose figures AGAINST changes, if there is one.
 * @param {TraceFilm} film
 */
function firstChanged(film) {
  return allocatorsOf(film).find((allocator) => {
    const figures = chooseRuns(film, allocator, "against").map((run) => JSON.stringify(run.figures));
    return new Set(figures).size > 1;
  });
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
  const timeline = [...new Map(all.map((moment) => [moment.events, moment.microseconds]))].sort(([a], [b]) => a - b);
  /** @param {number} events */
  const seek = (events) => {
    const distances = timeline.map(([at]) => Math.abs(at - events));
    goTo(distances.indexOf(Math.min(...distances)));
  };

  offerRuns(film, [new Option("all", "all")]);
  byId("legend", HTMLElement).append(
    ...SHARES.map(([share, text]) => element("span", "", element("span", `share key ${share}`), text)),
    element("span", "", "▼ peak"),
    element("span", "", "A cache’s waste is its rounding, and its parked and free objects."),
  );
  const title = element("h2", "", "Memory that each allocator holds");
  const chart = element(
    "section",
    "chart",
    title,
    shape("svg", {}),
    element("p", "more", element("code", "", film.counts)),
  );
  const cards = element("div", "cards");
  stage.replaceChildren(chart, cards);

  const lastStep = timeline.length - 1;
  return {
    lastStep,
    // A replay has nothing to show at its start.
    opening: {
      step: lastStep,
      allocator: film.allocator || (firstChanged(film) ?? film.runs[0].allocator),
      beside: againstOf(film) ? "against" : "all",
    },
    show({ step, allocator, beside }) {
      const [runs, [events, microseconds]] = [chooseRuns(film, allocator, beside), timeline[step]];
      drawNotes(film, runs);
      // The width is measured while the old drawing stands. A stage that was laid out without one would scroll.
      const drawn = drawChart(film, runs, events, chart.clientWidth, seek);
      chart.querySelector("svg")?.replaceWith(drawn);
      const base = (/** @type {TraceRun} */ run) => (runs.length === 2 ? runs[0] : run);
      cards.replaceChildren(...runs.map((run) => drawCard(film, run, base(run), events, most, seek)));
      return `after ${counted(events, "event")}${microseconds > 0 ? `, ${(microseconds / 1e6).toFixed(6)} s` : ""}`;
    },
  };
}

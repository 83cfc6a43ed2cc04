// Choosing among a film's runs, and telling how they were made.
"use strict";

/** @param {Film<Run>} film */
function allocatorsOf(film) {
  return [...new Set(film.runs.map((run) => run.allocator))];
}

/**
 * The parameters that each allocator was also run with, or nothing.
 * @param {Film<Run>} film
 */
function againstOf(film) {
  return film.runs.find((run) => run.against)?.against ?? "";
}

/** @param {Run} run */
function runName({ allocator, against }) {
  return `${allocator.toUpperCase()}${against && ` with ${against}`}`;
}

/**
 * @param {Film<Run>} film
 * @param {HTMLOptionElement[]} more What else this kind of film can put beside an allocator.
 */
function offerRuns(film, more) {
  const options = () => allocatorsOf(film).map((allocator) => new Option(allocator.toUpperCase(), allocator));
  const twin = againstOf(film) ? [new Option(`with ${againstOf(film)}`, "against")] : [];
  byId("allocator", HTMLSelectElement).append(...options());
  byId("beside", HTMLSelectElement).append(new Option("nothing", ""), ...twin, ...more, ...options());
}

/**
 * The runs that the two menus stand for, the chosen allocator's first.
 * @template {Run} Each
 * @param {Film<Each>} film
 * @param {string} allocator
 * @param {string} beside
 */
function chooseRuns({ runs }, allocator, beside) {
  const own = runs.filter((run) => run.allocator === allocator);
  const others = runs.filter((run) => run.allocator !== allocator);
  if (beside === "against") return own;
  if (beside === "all") return [...own, ...others];
  return [own[0], ...runs.filter((run) => run.allocator === beside && !run.against)];
}

/**
 * The settings, and what the kernel warned of in the runs that are shown.
 * @param {Film<Run>} film
 * @param {Run[]} runs
 */
function drawNotes({ settings }, runs) {
  const warnings = [...new Set(runs.flatMap((run) => run.warnings))];
  byId("notes", HTMLElement).replaceChildren(
    ...settings.flatMap((setting) => [element("code", "", setting), " "]),
    ...warnings.map((warning) => notice("", "Warning:", warning)),
  );
}

// What the kernel printed at a step. The result comes before the sentences, of which there may be many.
"use strict";

/** @param {Excerpt} excerpt */
function linesOf(excerpt) {
  return excerpt.map((line) => (typeof line === "number" ? `… ${counted(line, "more line")} …` : line));
}

/**
 * A sentence of `explain`. Its addresses are as short as the slabs' labels.
 * @param {MachinePart} machine
 * @param {string} text
 */
function drawSentence(machine, text) {
  const verb = text.slice(0, text.indexOf(": ") + 1);
  const rest = text.slice(verb.length).replaceAll(new RegExp(`${machine.linear.replace(/0+$/, "")}0*`, "g"), "…");
  return element("p", verb === "buddy:" ? "sentence of-buddy" : "sentence", element("b", "", verb), rest);
}

/**
 * @param {ScriptRun} run
 * @param {number} step
 * @param {HTMLElement[]} reportedSlabs They go above the reports, since their lists may be out of sight.
 */
function drawSaid(run, step, reportedSlabs) {
  const { status, said, reports, more_reports } = run.steps[step];
  /** @param {"output" | "log"} kind */
  const block = (kind) => said[kind].length > 0 && element("pre", kind, linesOf(said[kind]).join("\n"));
  // More lines than a result has are likely to be a table.
  const isWide = reports.length > 0 || said.output.length > 3;
  const box = element(
    "div",
    isWide ? "said wide" : "said",
    status === "stopped" && notice("error", "Stopped.", "The kernel has ended. The picture is its last."),
    ...linesOf(said.lacks).map((text) => notice("lacks", "Not in this allocator:", `${text}.`)),
    ...linesOf(said.error).map((text) => notice("error", "Error:", text)),
    block("output"),
    ...reportedSlabs.slice(0, reports.length),
    ...reports.map((report) => element("pre", "report", report)),
    more_reports > 0 && element("p", "more", `and ${counted(more_reports, "more report")}`),
    block("log"),
    ...linesOf(said.sentence).map((text) => drawSentence(machineOf(run), text)),
  );
  const silence =
    step === 0 ? "The kernel has booted. Press the right arrow key, or ›." : "The kernel printed nothing.";
  if (!box.hasChildNodes()) box.append(element("p", "more", silence));
  return box;
}

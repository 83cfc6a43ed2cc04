// Playing a script: its list of commands, the choice of allocators and cache, and the movement.
"use strict";

/** The sign and the words for a step that did not simply run. */
const STATUS = {
  done: ["", ""],
  lacks: ["n/a", "is not in this allocator"],
  error: ["error", "failed"],
  bug: ["bug", "found a heap bug"],
  stopped: ["ended", "came after the kernel's end"],
};

const LEGEND = [
  ["live", "", "in use"],
  ["cpu", "1", "free, in cpu1’s stock"],
  ["node", "", "free, in a node’s stock"],
  ["frozen", "", "free, in a CPU’s slab"],
  ["free", "", "free, in its slab"],
  ["set-aside", "×", "damaged"],
  ["live reported", "!", "reported"],
  ["live", "$", "last allocated"],
  ["live", "p", "named $p"],
  ["free changed", "", "changed by this step"],
];

/** The kinds that have a pattern in a bar. */
const PATTERNED = ["cpu", "node", "frozen", "set-aside"];

/**
 * Offers the caches that the script changes, and then the rest.
 * @param {ScriptFilm} film
 */
function offerCaches(film) {
  const names = new Set(film.runs.flatMap((run) => everyState(run, "names")).flatMap((part) => part.names.flat()));
  const atBoot = new Set(film.runs.flatMap((run) => run.steps[0].parts.names?.names.flat() ?? []));
  const changed = new Set(film.runs.flatMap((run) => run.steps.slice(1).flatMap((step) => Object.keys(step.parts))));
  const [own, touched, rest] = ["Made by the script", "Changed by it", "Others"].map((label) =>
    Object.assign(document.createElement("optgroup"), { label }),
  );
  for (const name of [...names].sort(new Intl.Collator("en", { numeric: true }).compare)) {
    (!atBoot.has(name) ? own : changed.has(`cache ${name}`) ? touched : rest).append(new Option(name, name));
  }
  const groups = [own, touched, rest].filter((group) => group.hasChildNodes());
  byId("cache", HTMLSelectElement).append(new Option("automatic", ""), new Option(WHOLE_PAGES), ...groups);
}

/**
 * Where each object is that a pane has in a stock.
 * @param {Element} pane
 */
function stockedPositions(pane) {
  const cells = /** @type {NodeListOf<HTMLElement>} */ (pane.querySelectorAll(".stock .cell"));
  return new Map([...cells].map((cell) => [cell.dataset.slot, cell.getBoundingClientRect()]));
}

/**
 * The flight of each object that entered or left a stock. Measuring them all before any starts
 * spares the browser from working out the styles again for each.
 * @param {Element} pane
 * @param {ReturnType<typeof stockedPositions>} before
 */
function flights(pane, before) {
  const now = stockedPositions(pane);
  const cells = /** @type {NodeListOf<HTMLElement>} */ (pane.querySelectorAll(".cell.changed"));
  const changed = [...cells].filter((cell) => cell.closest(".stock") || !now.has(cell.dataset.slot));
  return changed.flatMap((cell) => {
    const { slot } = cell.dataset;
    const home = now.has(slot) ? pane.querySelector(`.slab [data-slot="${slot}"]`) : null;
    const [from, to] = [before.get(slot) ?? home?.getBoundingClientRect(), cell.getBoundingClientRect()];
    return from ? { cell, transform: `translate(${from.left - to.left}px, ${from.top - to.top}px)` } : [];
  });
}

/**
 * Scrolls the script so that a command and its captions are in the middle, unless they are well in sight.
 * @param {HTMLElement} list
 * @param {HTMLElement} item
 */
function keepInSight(list, item) {
  const [top, room] = [item.offsetTop - list.scrollTop, list.clientHeight - item.offsetHeight];
  // Of an item that is too tall, the end matters more, since the command is there.
  if (top < 20 || top > room - 40) list.scrollTop = item.offsetTop - Math.min(room, room / 2);
}

/**
 * @param {ScriptFilm} film
 * @param {(step: number) => void} goTo
 * @returns {Player}
 */
function scriptPlayer(film, goTo) {
  const [stage, list] = [byId("stage", HTMLElement), byId("script", HTMLElement)];
  offerRuns(film, []);
  offerCaches(film);
  const patterns = new Map(PATTERNED.map((kind) => [kind, element("span", `span ${kind}`)]));
  byId("legend", HTMLElement).append(
    ...LEGEND.map(([kind, sign, text]) =>
      element("span", "", element("span", `cell ${kind}`, sign), patterns.get(kind), text),
    ),
    element("span", "", element("span", "block"), "free pages"),
  );

  const commands = [{ text: "(boot)", comment: "" }, ...film.commands];
  const rows = commands.map(({ text, comment }, step) => {
    const badge = element("small", "");
    const button = element("button", "", element("i", "", String(step)), element("code", "", text), badge);
    // The slider and the arrow keys reach every step, so Tab need not stop at each.
    button.tabIndex = -1;
    button.addEventListener("click", () => goTo(step));
    list.append(element("li", "", comment !== "" && element("p", "", comment), button));
    return { button, badge };
  });
  if (film.closing) list.lastElementChild?.append(element("p", "", film.closing));

  /** @param {ScriptRun[]} runs */
  const markStatuses = (runs) =>
    rows.forEach(({ badge }, step) => {
      const odd = runs.filter((run) => run.steps[step].status !== "done");
      badge.textContent = [...new Set(odd.map((run) => STATUS[run.steps[step].status][0]))].join(" ");
      badge.title = odd.map((run) => `${runName(run)}: ${STATUS[run.steps[step].status][1]}`).join("\n");
    });

  let marked = "";
  return {
    lastStep: film.commands.length,
    opening: { step: 0, allocator: film.allocator || film.runs[0].allocator, beside: againstOf(film) && "against" },
    show({ step, allocator, beside, cache }, from) {
      const runs = chooseRuns(film, allocator, beside);
      drawNotes(film, runs);
      if (marked !== `${allocator} ${beside}`) markStatuses(runs);
      marked = `${allocator} ${beside}`;

      const moves = step === from + 1 && !matchMedia("(prefers-reduced-motion: reduce)").matches;
      const before = moves ? [...stage.children].map(stockedPositions) : [];
      stage.replaceChildren(...runs.map((run) => drawPane(run, cache || subjectAt(film, run, step), step)));
      stage.classList.toggle("two", runs.length > 1);
      for (const [kind, pattern] of patterns) pattern.hidden = !stage.querySelector(`.span.${kind}`);

      const { button } = rows[step];
      list.querySelector("[aria-current]")?.removeAttribute("aria-current");
      button.setAttribute("aria-current", "step");
      keepInSight(list, /** @type {HTMLElement} */ (list.children[step]));

      for (const { cell, transform } of before.flatMap((positions, n) =>
        stage.children[n] ? flights(stage.children[n], positions) : [],
      )) {
        cell.animate({ transform: [transform, "none"], zIndex: [1, 1] }, { duration: 600, easing: "ease-in-out" });
      }
      return commands[step].text;
    },
  };
}

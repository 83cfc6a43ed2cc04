// Unpacking the film, and keeping the controls, the address bar and the picture in step.
"use strict";

const MENUS = /** @type {const} */ (["allocator", "beside", "cache", "theme"]);

/** @returns {Promise<ScriptFilm | TraceFilm>} */
function unpack() {
  const bytes = Uint8Array.from(atob(byId("film", HTMLElement).textContent ?? ""), (byte) => byte.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

/** @param {ScriptFilm | TraceFilm} film */
function start(film) {
  document.title = `${film.title} · Flagstone`;
  document.body.className = film.kind;
  byId("title", HTMLElement).textContent = film.title;
  const slider = byId("slider", HTMLInputElement);
  const player = film.kind === "script" ? scriptPlayer(film, goTo) : tracePlayer(film, goTo);
  slider.max = String(player.lastStep);

  /** @type {Choice} */
  const choice = { ...player.opening, cache: "", theme: "" };
  const defaults = { ...choice };
  let pendingLink = 0;

  /** @param {number} step */
  function goTo(step) {
    const from = choice.step;
    choice.step = Math.max(0, Math.min(step, player.lastStep));
    pointAt(null);
    document.documentElement.dataset.theme = choice.theme;
    const current = player.show(choice, from);
    byId("current", HTMLElement).textContent = current;
    byId("position", HTMLElement).textContent = `${choice.step} / ${player.lastStep}`;
    slider.value = String(choice.step);
    slider.setAttribute("aria-valuetext", `${choice.step}: ${current}`);
    // Browsers refuse to change the address as often as a key repeats.
    clearTimeout(pendingLink);
    pendingLink = window.setTimeout(writeLink, 100);
  }

  function writeLink() {
    const chosen = MENUS.filter((menu) => choice[menu] !== defaults[menu]).map((menu) => [menu, choice[menu]]);
    history.replaceState(null, "", `#${new URLSearchParams([["step", String(choice.step)], ...chosen])}`);
  }

  function readLink() {
    const link = new URLSearchParams(location.hash.slice(1));
    for (const menu of MENUS) {
      const select = byId(menu, HTMLSelectElement);
      const offered = [...select.options].find((option) => option.value === link.get(menu));
      select.value = choice[menu] = offered?.value ?? defaults[menu];
    }
    const step = Number.parseInt(link.get("step") ?? "");
    choice.step = Number.isNaN(step) ? defaults.step : step;
    goTo(choice.step);
  }

  /** @type {[string, string[], () => number][]} Each button, its keys, and the step that it goes to. */
  const moves = [
    ["first", ["Home"], () => 0],
    ["back", ["ArrowLeft", "PageUp"], () => choice.step - 1],
    ["next", ["ArrowRight", "PageDown"], () => choice.step + 1],
    ["end", ["End"], () => player.lastStep],
  ];
  for (const [id, , step] of moves) byId(id, HTMLElement).addEventListener("click", () => goTo(step()));
  document.addEventListener("keydown", (event) => {
    if (event.altKey || event.ctrlKey || event.metaKey) return;
    const step = moves.find(([, keys]) => keys.includes(event.key))?.[2];
    const isAlongStrip = moveAlongStrip(event);
    if (step && !isAlongStrip) goTo(step());
    if (step) event.preventDefault();
  });
  slider.addEventListener("input", () => goTo(slider.valueAsNumber));
  for (const menu of MENUS) {
    const select = byId(menu, HTMLSelectElement);
    select.addEventListener("change", () => {
      choice[menu] = select.value;
      goTo(choice.step);
    });
  }
  if (film.kind === "trace") addEventListener("resize", () => goTo(choice.step));
  addEventListener("hashchange", readLink);
  listenForPointing();
  readLink();
}

unpack()
  .then(start)
  .catch((error) => byId("stage", HTMLElement).replaceChildren(`This page could not be shown: ${error}`));

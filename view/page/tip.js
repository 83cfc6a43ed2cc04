// Telling what is under the pointer, the finger or the keyboard's cursor.
"use strict";

/** @type {WeakMap<Element, () => string>} */
const tips = new WeakMap();

/** @type {HTMLElement | undefined} */
let pointedAt;

/**
 * @param {HTMLElement} target
 * @param {() => string} text It is worked out only when it is wanted.
 */
function withTip(target, text) {
  tips.set(target, text);
  target.classList.add("has-tip");
  return target;
}

/**
 * A row of things with tips. Tab stops at it once, and the arrow keys then move along it.
 * @param {string} classes
 * @param {string} label
 * @param {HTMLElement[]} items
 */
function strip(classes, label, items) {
  const row = element("div", `strip ${classes}`, ...items);
  row.setAttribute("role", "group");
  row.setAttribute("aria-label", label);
  if (row.querySelector(".has-tip")) row.tabIndex = 0;
  return row;
}

/**
 * Shows something's tip, and marks the same object wherever else it is drawn.
 * @param {Element | null | undefined} target
 */
function pointAt(target) {
  const tip = byId("tip", HTMLElement);
  const text = target && tips.get(target);
  for (const marked of document.querySelectorAll(".pointed")) marked.classList.remove("pointed");
  tip.hidden = !text;
  pointedAt = undefined;
  if (!text || !(target instanceof HTMLElement)) return;

  pointedAt = target;
  const twins = target.closest(".pane")?.querySelectorAll(`[data-slot="${target.dataset.slot}"]`) ?? [];
  for (const marked of [target, ...twins]) marked.classList.add("pointed");
  tip.textContent = text();
  tip.style.left = "0";
  const [box, own, gap] = [target.getBoundingClientRect(), tip.getBoundingClientRect(), 8];
  const fitsBelow = box.bottom + gap + own.height < innerHeight;
  tip.style.left = `${Math.max(gap, Math.min(box.left, document.documentElement.clientWidth - own.width - gap))}px`;
  tip.style.top = `${fitsBelow ? box.bottom + gap : Math.max(0, box.top - gap - own.height)}px`;
}

/**
 * Moves along the strip that has the focus. Returns whether the key was one for that.
 * @param {KeyboardEvent} event
 */
function moveAlongStrip({ key, target }) {
  if (!(target instanceof HTMLElement && target.matches(".strip"))) return false;
  const items = [...target.querySelectorAll(".has-tip")];
  const at = pointedAt ? items.indexOf(pointedAt) : -1;
  const to = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: items.length - 1 }[key];
  if (to !== undefined) pointAt(items[Math.max(0, Math.min(to, items.length - 1))]);
  if (key === "Escape") target.blur();
  return to !== undefined;
}

function listenForPointing() {
  const stage = byId("stage", HTMLElement);
  /** @param {Event} event */
  const under = ({ target }) => (target instanceof Element ? target : null);
  document.addEventListener("pointerover", (event) => pointAt(under(event)));
  stage.addEventListener("focusin", (event) => pointAt(under(event)?.querySelector(".has-tip")));
  stage.addEventListener("focusout", () => pointAt(null));
  // A click must not take the arrow keys away from the steps.
  stage.addEventListener("mousedown", (event) => under(event)?.closest(".strip") && event.preventDefault());
  document.addEventListener("scroll", () => pointAt(pointedAt), true);
}

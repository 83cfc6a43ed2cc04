// Making elements, and writing numbers. Text only ever becomes a text node, never markup.
"use strict";

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} classes
 * @param {(Node | string | false | undefined)[]} children
 */
function element(tag, classes, ...children) {
  const made = document.createElement(tag);
  if (classes) made.className = classes;
  made.append(...children.filter((child) => child !== false && child !== undefined));
  return made;
}

/**
 * An element of a drawing.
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
 * @template {HTMLElement} T
 * @param {string} id
 * @param {new () => T} type
 */
function byId(id, type) {
  const found = document.getElementById(id);
  if (!(found instanceof type)) throw new Error(`the page has no #${id}`);
  return found;
}

const FIGURES = new Intl.NumberFormat("en");

/** @param {number} value */
function figure(value) {
  return FIGURES.format(value);
}

/**
 * @param {number} count
 * @param {string} noun
 */
function counted(count, noun) {
  return `${figure(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/** @param {number} bytes */
function size(bytes) {
  if (bytes < 1024) return `${bytes} B`;
  const [value, unit] = bytes < 1 << 20 ? [bytes / 1024, "KiB"] : [bytes / (1 << 20), "MiB"];
  return `${Number(value.toFixed(value < 10 ? 2 : 1))} ${unit}`;
}

/**
 * The address that the monitor would print.
 * @param {MachinePart} machine
 * @param {number} physical
 */
function virtual(machine, physical) {
  return `0x${(BigInt(machine.linear) + BigInt(physical)).toString(16)}`;
}

/**
 * How a count has changed, if it has.
 * @param {number} now
 * @param {number} before
 */
function difference(now, before) {
  return now !== before && element("mark", "", `${now > before ? "+" : "−"}${figure(Math.abs(now - before))}`);
}

/**
 * @template T
 * @param {T[]} items
 * @param {(item: T) => number} value
 */
function sum(items, value) {
  return items.reduce((total, item) => total + value(item), 0);
}

/**
 * @param {string} classes
 * @param {string} title
 * @param {string} text
 */
function notice(classes, title, text) {
  return element("p", `notice ${classes}`, element("b", "", title), " ", text);
}

// The picture turns to what a command is about, and marks it: a reported object, a named one, or whole pages.
"use strict";

const assert = require("node:assert/strict");
const { test } = require("node:test");
const { ALLOCATORS, LAPTOP, PHONE, file, follow, open, view } = require("./harness.js");

// The three named objects end up far down a long list of slabs, and `$` is in another cache.
const COMMANDS = [
  "create a 900",
  ...["p", "q", "r"].flatMap((name) => ["alloc a 50", `let ${name}`]),
  "alloc a 50",
  "kmalloc 100",
  "whatis $p",
  "create tiny 8",
  "alloc tiny 30",
  "kfree $p",
  "poke $q+900 1",
  "show tiny",
  "kfree $q",
  "whatis $q",
  "poke $r-1 1",
  "alloc tiny 1",
  "validate",
  "kmalloc 5M",
  "let big",
  "meminfo",
  "alloc_pages 2",
  "free tiny 1",
  "kfree $big",
  "krealloc 0 100",
  "krealloc $ 6M",
];
const html = view({ SCRIPT: file("marks.txt", COMMANDS.join("\n")), APPEND: "slab_debug" });

/** @param {string} command */
const stepOf = (command) => COMMANDS.indexOf(command) + 1;

/**
 * The first line of the tip of the one thing that a selector finds.
 * @param {import("playwright-core").Page} page
 * @param {string} selector
 */
async function tipOf(page, selector) {
  await page.locator(selector).hover();
  return ((await page.textContent("#tip")) ?? "").split("\n")[0];
}

test("a report turns the picture to its cache and slab, and marks its object", async (t) => {
  const page = await open(t, html);
  for (const allocator of ALLOCATORS) {
    for (const [command, state] of Object.entries({ "kfree $q": "set-aside", validate: "live" })) {
      await follow(page, `step=${stepOf(command)}&allocator=${allocator}`);
      assert.equal(await page.textContent(".pane h2 code"), "a", `${allocator}: ${command}`);
      const object = (await page.textContent(".report"))?.match(/object=\w+/)?.[0];
      assert.match(await tipOf(page, ".lists .cell.reported"), new RegExp(`${object} offset=0 state=${state}`));
    }
    assert.match(await tipOf(page, ".lists .cell.set-aside"), /set-aside/, "the earlier damage is still marked");
  }
});

test("the reported object is in sight with its report", async (t) => {
  for (const viewport of [LAPTOP, PHONE]) {
    const page = await open(t, html, `step=${stepOf("validate")}`, { viewport });
    const box = await page.locator(".cell.reported").first().boundingBox();
    assert(box && box.y < viewport.height * 0.75);
  }
});

test("a named address is marked, and a command on it turns the picture to it", async (t) => {
  const page = await open(t, html);
  for (const allocator of ALLOCATORS) {
    await follow(page, `step=${stepOf("whatis $p")}&allocator=${allocator}`);
    const said = ((await page.textContent(".output")) ?? "").split("\n")[0];
    assert.deepEqual((await page.locator(".lists .name").allTextContents()).sort(), ["$p", "$q", "$r"], allocator);
    assert.equal(await tipOf(page, ".lists .cell:text-is('p')"), said);
    await page.hover(".name:text-is('$p')");
    assert.equal(await page.textContent(".lists .cell.pointed"), "p");

    await follow(page, `step=${stepOf("kfree $p")}&allocator=${allocator}`);
    assert.equal(await page.textContent(".pane h2 code"), "a");
    assert.match(await tipOf(page, ".lists .cell.changed:text-is('p')"), /state=free/);
  }
});

test("a large block turns the picture to its pages, until a cache is used again", async (t) => {
  const page = await open(t, html);
  const blocks = () => page.locator(".whole h4").allTextContents();
  for (const allocator of ALLOCATORS) {
    /** @param {string} command */
    const goTo = (command) => follow(page, `step=${stepOf(command)}&allocator=${allocator}`);
    await goTo("kmalloc 5M");
    const [, address] = (await page.textContent(".output"))?.match(/addr=(\w+) /) ?? [];
    // Linux's allocators round up to a power of two.
    const pages = allocator === "tuned" ? "1,280 pages" : "2,048 pages";
    assert.equal(await page.textContent(".pane h2 code"), "whole pages", allocator);
    assert.match((await blocks()).join(), new RegExp(`^…${address.slice(-8)}${pages}.*new$`));
    assert.match(await tipOf(page, ".whole .cell:text-is('$')"), new RegExp(`^addr=${address} kind=large`));

    await goTo("meminfo");
    assert.match((await blocks()).join(), /pages.*\$big$/);
    await goTo("alloc_pages 2");
    assert.equal(await page.locator(".whole:has-text('new') .cell.live").count(), 4);
    await goTo("free tiny 1");
    assert.equal(await page.textContent(".pane h2 code"), "tiny");
    await goTo("kfree $big");
    assert.match((await blocks()).join("\n"), new RegExp(`${pages}.*given back to buddy`));
    await goTo("krealloc $ 6M");
    assert.match((await blocks()).join(), /MiB.*new$/);
  }
});

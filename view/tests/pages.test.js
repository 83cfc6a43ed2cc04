// What lies beneath and beside the slabs: pageblocks with their types, and objects between guard pages.
"use strict";

const assert = require("node:assert/strict");
const { test } = require("node:test");
const { ALLOCATORS, file, follow, open, view } = require("./harness.js");

const COMMANDS = ["create a 100", "alloc a 1", "kfree $", "peek $+8 1", "alloc_pages 0 reclaimable"];
const html = view({ SCRIPT: file("pages.txt", COMMANDS.join("\n")), APPEND: "slab_guard=1,a" });

test("a guarded object is drawn between its unmapped pages, live, freed and reported", async (t) => {
  const page = await open(t, html);
  for (const allocator of ALLOCATORS) {
    const counts = [];
    for (const step of [1, 2, 3, 4]) {
      await follow(page, `step=${step}&allocator=${allocator}`);
      const parts = [".unmapped", ".cell.live", ".cell.free", ".cell.reported"];
      counts.push((await Promise.all(parts.map((part) => page.locator(`.pane .guarded ${part}`).count()))).join(" "));
    }
    assert.deepEqual(counts, ["0 0 0 0", "2 1 0 0", "2 0 1 0", "2 0 1 1"], allocator);
  }
});

test("a steal shows as a pageblock of another type", async (t) => {
  const page = await open(t, html, "step=4");
  const stretches = () => page.locator(".pageblock").allTextContents();
  const total = (/** @type {string[]} */ texts) => texts.reduce((sum, text) => sum + parseInt(text), 0);
  const before = await stretches();
  assert(!before.some((text) => text.includes("reclaimable")), before.join());
  await follow(page, "step=5");
  assert.deepEqual(await page.locator(".pageblock.reclaimable.changed").allTextContents(), ["1 reclaimable"]);
  // The machine has 1 GiB, and a pageblock 4 MiB.
  assert.deepEqual([total(before), total(await stretches())], [256, 256]);
});

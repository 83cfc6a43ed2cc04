// Large states are summed up, and what cannot be shown is refused.
"use strict";

const assert = require("node:assert/strict");
const fs = require("node:fs");
const path = require("node:path");
const { test } = require("node:test");
const { ALLOCATORS, LAPTOP, PHONE, file, follow, make, open, view } = require("./harness.js");

// `make soak` tries the full size, which takes minutes.
const [COMMANDS, OBJECTS] = process.env.VIEW_SOAK ? [1000, 1_000_000] : [20, 50_000];

const round = (/** @type {number} */ n) => [`alloc a ${20 + (n % 7)} cpu=${n % 2}`, `free a 20 random seed=${n}`];
const churn = Array.from({ length: COMMANDS / 2 - 2 }, (_, n) => round(n)).flat();
const many = ["create many 32 nomerge", `alloc many ${OBJECTS}`, "free many 5000 every=2"];
const html = view({ SCRIPT: file("long.txt", ["create a 96 nomerge", ...churn, ...many].join("\n")) });

test(`${OBJECTS} objects and ${COMMANDS} commands make a small page with few elements`, async (t) => {
  assert(fs.statSync(html()).size < 10_000_000);
  t.diagnostic(`the page has ${fs.statSync(html()).size} bytes`);
  const page = await open(t, html);
  for (const allocator of ALLOCATORS) {
    await follow(page, `step=${COMMANDS}&allocator=${allocator}`);
    assert.equal((await page.textContent(".pane h2 small"))?.split(" ")[0], (OBJECTS - 5000).toLocaleString("en"));
    assert.match((await page.textContent(".lists")) ?? "", /and [\d,]{3,} more/);
    assert((await page.locator("#stage *").count()) < 10_000);
  }
});

test(`the result of a command that makes ${OBJECTS} objects and explains each is in sight`, async (t) => {
  for (const viewport of [LAPTOP, PHONE]) {
    const page = await open(t, html, "", { viewport });
    for (const allocator of ALLOCATORS) {
      await follow(page, `step=${COMMANDS - 1}&allocator=${allocator}`);
      assert.match((await page.textContent(".said")) ?? "", new RegExp(`allocated=${OBJECTS} .*more lines`, "s"));
      const [said, result] = [await page.locator(".said").boundingBox(), await page.locator(".output").boundingBox()];
      assert(said && result && result.y + result.height <= said.y + said.height, "it needs no scrolling");
    }
  }
});

test("what cannot be shown is refused with the reason, and the last good page stays", async (t) => {
  const good = file("index.html", fs.readFileSync(html()));
  /** @type {[Record<string, string>, RegExp][]} */
  const cases = [
    [{ SCRIPT: file("longer.txt", "meminfo\n".repeat(2001)) }, /2,001 commands, and a view takes from 1 to 2,000/],
    [{ SCRIPT: file("empty.txt", "# nothing\n") }, /has 0 commands/],
    [{ SCRIPT: file("binary", Buffer.from([0xff, 0])) }, /must be UTF-8 text/],
    [{ SCRIPT: file("controls", "help\0") }, /control characters/],
    [{ SCRIPT: "missing.txt" }, /missing.txt: No such file/],
    [{ CMD: "meminfo", TRACE: "trace.txt" }, /only one of/],
    [{ CMD: "snapshot" }, /takes the snapshots itself/],
    [{ CMD: "meminfo", APPEND: "slab_debgu" }, /APPEND was not understood.*slab_debgu/],
    [{ CMD: "meminfo", APPEND: "quiet slab_debgu" }, /APPEND was not understood.*slab_debgu/],
    [{ CMD: "meminfo", APPEND: "slab_debug=FX loglevel=0 --" }, /APPEND was not understood.*'X'/],
    [{ TRACE: "kernel/traces/forms.txt", APPEND: "quiet slab_debgu" }, /APPEND was not understood.*slab_debgu/],
    [{ TRACE: "kernel/traces/forms.txt", AGAINST: "slab_debgu" }, /AGAINST was not understood.*slab_debgu/],
    [{ TRACE: "kernel/traces/forms.txt", ALLOCATOR: "slib" }, /ALLOCATOR=slib: expected/],
    [{ CMD: "meminfo", APPEND: "allocator=slob" }, /cannot choose the allocator/],
    [{ CMD: "meminfo", SMP: "none" }, /SMP=none.*did not start/s],
    [{ TRACE: file("no-trace.txt", "hello\n") }, /error: .*the replay failed/s],
  ];
  for (const [variables, reason] of cases) {
    const { status, stderr } = make("view", variables, path.dirname(good));
    assert.match(stderr, reason);
    assert(status !== 0 && !stderr.includes("Traceback"), stderr);
    assert.deepEqual(fs.readFileSync(good), fs.readFileSync(html()));
    assert.match(stderr, /index.html is still the page of an earlier run/);
  }
  assert.equal(await (await open(t, () => good)).title(), "long.txt · Flagstone");
});

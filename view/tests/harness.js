// Making pages as a user does, and opening them in Chromium.
"use strict";

const assert = require("node:assert/strict");
const { spawnSync } = require("node:child_process");
const fs = require("node:fs");
const os = require("node:os");
const path = require("node:path");
const { after } = require("node:test");
const { pathToFileURL } = require("node:url");
const { chromium } = require("playwright-core");

const ALLOCATORS = (process.env.ALLOCATORS ?? "").split(/\s+/).filter(Boolean);
assert(ALLOCATORS.length > 0, "run these with make test-view");

const folder = fs.mkdtempSync(path.join(os.tmpdir(), "view $test "));
const browser = chromium.launch({ executablePath: process.env.CHROMIUM, args: ["--disable-gpu"] });

after(async () => {
  await (await browser).close();
  fs.rmSync(folder, { recursive: true });
});

/**
 * @param {string} name
 * @param {string | Buffer} contents
 */
function file(name, contents) {
  fs.writeFileSync(path.join(folder, name), contents);
  return path.join(folder, name);
}

/**
 * Runs make, whose `view` has a time limit of its own for each boot.
 * @param {"view" | "replay"} target
 * @param {Record<string, string>} variables
 * @param {string} out The folder to write to.
 */
function make(target, variables, out = fs.mkdtempSync(path.join(folder, "page "))) {
  const words = Object.entries(variables).map(([name, value]) => `${name}=${value}`);
  const { status, stdout, stderr } = spawnSync("make", [target, ...words], {
    cwd: path.join(__dirname, "../.."),
    env: { ...process.env, VIEW_OUT: out, REPLAY_OUT: out },
    encoding: "utf8",
  });
  return { status, stdout, stderr, html: path.join(out, "index.html") };
}

/**
 * A page that tests share. It is made when the first of them asks, so that one test can be run alone.
 * @param {Record<string, string>} variables
 */
function view(variables) {
  /** @type {ReturnType<typeof make> | undefined} */
  let made;
  return () => {
    made ??= make("view", variables);
    assert.equal(made.status, 0, made.stderr);
    return made.html;
  };
}

/**
 * Opens a page for one test, which fails if the page throws or asks for anything but itself.
 * @param {import("node:test").TestContext} test
 * @param {() => string} html
 * @param {string} link
 * @param {import("playwright-core").BrowserContextOptions} options
 */
async function open(test, html, link = "", options = {}) {
  const page = await (await browser).newPage({ offline: true, reducedMotion: "reduce", ...options });
  const url = pathToFileURL(html()).href;
  /** @type {unknown[]} */
  const faults = [];
  page.on("pageerror", (error) => faults.push(error));
  page.on("console", (message) => message.type() === "error" && faults.push(message.text()));
  page.on("request", (request) => request.url().startsWith(url) || faults.push(request.url()));
  test.after(async () => {
    await page.close();
    assert.deepEqual(faults, []);
  });
  await page.goto(`${url}#${link}`);
  await page.waitForSelector("#stage h2");
  return page;
}

/**
 * Follows a link within the page.
 * @param {import("playwright-core").Page} page
 * @param {string} link
 */
function follow(page, link) {
  return page.evaluate((link) => {
    history.replaceState(null, "", `#${link}`);
    dispatchEvent(new HashChangeEvent("hashchange"));
  }, link);
}

/**
 * The texts that print over one another, or that stick out of the sides or the top of `within`.
 * @param {import("playwright-core").Page} page
 * @param {string} within
 */
function illegible(page, within) {
  return page.locator(within).evaluateAll((frames) =>
    frames.flatMap((frame) => {
      const [walker, range] = [document.createTreeWalker(frame, NodeFilter.SHOW_TEXT), document.createRange()];
      /** @type {{ text: string, box: DOMRect }[]} */
      const texts = [];
      while (walker.nextNode()) {
        range.selectNodeContents(walker.currentNode);
        if (walker.currentNode.parentElement?.matches("title")) continue;
        texts.push(...[...range.getClientRects()].map((box) => ({ text: String(range), box })));
      }
      const edge = frame.getBoundingClientRect();
      // The boxes of two lines overlap a little where their letters do not.
      /** @type {(a: DOMRect, b: DOMRect) => boolean} */
      const meet = (a, b) =>
        a.left < b.right + 1 && b.left < a.right + 1 && a.top + 4 < b.bottom && b.top + 4 < a.bottom;
      return texts.flatMap(({ text, box }, n) => [
        ...(box.top < edge.top - 2 || box.left < edge.left - 1 || box.right > edge.right + 1 ? [`${text} is cut`] : []),
        ...texts.slice(n + 1).flatMap((other) => (meet(box, other.box) ? `${text} meets ${other.text}` : [])),
      ]);
    }),
  );
}

const PHONE = { width: 390, height: 844 };
const LAPTOP = { width: 1280, height: 720 };

module.exports = { ALLOCATORS, LAPTOP, PHONE, file, follow, illegible, make, open, view };

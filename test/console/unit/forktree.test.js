import assert from "node:assert/strict";
import { test } from "node:test";
import { layOut, remember } from "../../../internal/server/console/web/forktree.js";

/** Parses a list of sandboxes. Each word is ID, or ID<PARENT. */
const list = (text) => text.split(" ").map((one) => ({ id: one.split("<")[0], parent: one.split("<")[1] }));
const draw = (rows) =>
  rows.map(
    ({ node, sandbox, rails }) => rails.map((more) => (more ? "|" : " ")).join("") + node.id + (sandbox ? "" : "†"),
  );

const all = list("a b<a c<a d<b e");
const family = remember([], all);

test("children follow their parents, with a rail to each later sibling", () => {
  assert.deepEqual(draw(layOut(family, all)), ["a", "|b", "| d", " c", "e"]);
});

test("an ancestor that has ended keeps its place while it has descendants", () => {
  const left = list("c<a d<b");
  assert.deepEqual(draw(layOut(remember(family, left), left)), ["a†", "|b†", "| d", " c"]);
  assert.deepEqual(
    remember(family, list("e")).map(({ id }) => id),
    ["e"],
  );
});

test("a parent that was never seen still holds its children together", () => {
  const orphans = list("x<gone y<gone");
  assert.deepEqual(draw(layOut(remember([], orphans), orphans)), ["gone†", "|x", " y"]);
});

test("a filter keeps the ancestors of what matches", () => {
  assert.deepEqual(draw(layOut(family, all, " D ")), ["a", " b", "  d"]);
});

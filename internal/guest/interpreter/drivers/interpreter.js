// Runs cells for mitos, inside the guest. The inspector's REPL mode gives top-level await, and lets a cell declare a name again.
"use strict";

const crypto = require("crypto");
const fs = require("fs");
const inspector = require("inspector");
const net = require("net");
const util = require("util");
const vm = require("vm");

const { defineModuleGlobals, toScript } = require("./imports.js");

const [CELLS, STDOUT, STDERR] = [3, 4, 5];
const PAYLOAD_SIZE = 4000;
const RECEIVER = Symbol.for("mitos.receiver");
const INTERRUPTED = { name: "KeyboardInterrupt", value: "", traceback: "" };

const session = new inspector.Session();
const urandom = fs.openSync("/dev/urandom", "r");
let mark = "";
let count = 0;
let sandboxEnv = {};
let abort = () => {};

function markStreams(kind) {
  fs.writeSync(STDERR, `\0${mark}${kind}\n`);
  fs.writeSync(STDOUT, `\0${mark}${kind}\n`);
}

function send(message) {
  const text = Buffer.from(JSON.stringify(message));
  for (let at = 0; at < text.length; at += PAYLOAD_SIZE) {
    const kind = at + PAYLOAD_SIZE >= text.length ? "." : "+";
    fs.writeSync(STDOUT, Buffer.concat([Buffer.from(`\0${mark}${kind}`), text.subarray(at, at + PAYLOAD_SIZE), Buffer.from("\n")]));
  }
}

function formsOf(value) {
  const forms = { "text/plain": util.inspect(value) };
  if (Array.isArray(value) || value?.constructor === Object) {
    try {
      forms["application/json"] = JSON.stringify(value);
    } catch {
      // The value cannot be written as JSON.
    }
  }
  return forms;
}

function describe(thrown) {
  if (!util.types.isNativeError(thrown)) return { name: "Error", value: util.inspect(thrown), traceback: "" };
  const lines = String(thrown.stack).split("\n");
  const ours = lines.findIndex((line) => line.includes("node:inspector") || line.includes(__dirname));
  return { name: String(thrown.name), value: String(thrown.message), traceback: lines.slice(0, ours < 0 ? undefined : ours).join("\n") };
}

/** Turns the inspector's description of a value back into the value. */
function localValue({ objectId, value, unserializableValue }) {
  let received;
  globalThis[RECEIVER] = (local) => (received = local);
  session.post("Runtime.callFunctionOn", {
    executionContextId: 1,
    functionDeclaration: `globalThis[Symbol.for("${RECEIVER.description}")].bind()`,
    arguments: [{ objectId, value, unserializableValue }],
  });
  return received;
}

/** Resolves to the message that ends a cell, if it has one. */
async function run(code) {
  const { script, error } = await new Promise((resolve) => {
    abort = (error) => resolve({ error });
    toScript(code).then(
      (script) => resolve({ script }),
      (thrown) => resolve({ error: describe(thrown) }),
    );
  });
  return error ? { error } : evaluate(script);
}

function evaluate(code) {
  return new Promise((resolve) => {
    abort = (error) => resolve({ error });
    const expression = `${code}\n//# sourceURL=cell-${(count += code ? 1 : 0)}`;
    const start = () =>
      session.post("Runtime.evaluate", { expression, replMode: true, objectGroup: "cell" }, (failure, reply) => {
        if (failure) return abort(INTERRUPTED);
        const value = localValue(reply.exceptionDetails?.exception ?? reply.result);
        if (reply.exceptionDetails) return abort(describe(value));
        resolve(value === undefined ? undefined : { forms: formsOf(value), main: true });
      });
    try {
      // Only a script that the vm module runs can be interrupted in the middle of a loop.
      vm.runInNewContext("start()", { start }, { breakOnSigint: true });
    } catch {
      abort(INTERRUPTED);
    }
  });
}

async function answer(cell) {
  mark = cell.mark;
  markStreams("B");
  reseed();
  for (const [name, value] of Object.entries(cell.sandbox_env ?? {})) {
    if (sandboxEnv[name] !== value) process.env[name] = value;
  }
  sandboxEnv = cell.sandbox_env ?? {};
  const before = Object.keys(cell.env ?? {}).map((name) => [name, process.env[name]]);
  Object.assign(process.env, cell.env);

  const message = await run(cell.code);
  abort = () => {};
  if (message) send(message);
  session.post("Runtime.releaseObjectGroup", { objectGroup: "cell" });
  for (const [name, value] of before) {
    if (value === undefined) delete process.env[name];
    else process.env[name] = value;
  }
  markStreams("E");
}

// Node's random number generators would give the same numbers in every fork, and cannot be reseeded. These replacements use the kernel's.
const pool = new Uint32Array(1024);
let drawn = pool.length;

function reseed() {
  drawn = pool.length;
}

function fill(view) {
  const bytes = ArrayBuffer.isView(view) ? new Uint8Array(view.buffer, view.byteOffset, view.byteLength) : new Uint8Array(view);
  for (let at = 0; at < bytes.length; ) at += fs.readSync(urandom, bytes, at, bytes.length - at, null);
  return view;
}

function replaceGenerators() {
  const withCallback = (make) => (...args) => {
    const callback = typeof args.at(-1) === "function" && args.pop();
    return callback ? process.nextTick(callback, null, make(...args)) : make(...args);
  };
  Math.random = () => {
    if (drawn === pool.length) {
      fill(pool);
      drawn = 0;
    }
    return ((pool[drawn++] >>> 5) * 2 ** 26 + (pool[drawn++] >>> 6)) / 2 ** 53;
  };
  crypto.randomBytes = withCallback((size) => fill(Buffer.alloc(size)));
  crypto.randomUUID = () => {
    const bytes = fill(Buffer.alloc(16));
    [bytes[6], bytes[8]] = [(bytes[6] & 0x0f) | 0x40, (bytes[8] & 0x3f) | 0x80];
    return bytes.toString("hex").replace(/(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
  };
  Object.assign(crypto.webcrypto, { getRandomValues: fill, randomUUID: crypto.randomUUID });
}

function serve() {
  let pending = "";
  let queue = Promise.resolve();
  const cells = new net.Socket({ fd: CELLS, writable: false }).setEncoding("utf8");
  cells.on("data", (chunk) => {
    const lines = (pending + chunk).split("\n");
    pending = lines.pop();
    for (const line of lines.filter(Boolean)) {
      // Skip a line that does not parse: a fork or a crash left it incomplete.
      queue = queue.then(() => JSON.parse(line)).then(answer, () => {});
    }
  });
}

session.connect();
replaceGenerators();
// Make writes synchronous, so that all output has been written when a cell's end is marked.
for (const stream of [process.stdout, process.stderr]) stream._handle.setBlocking(true);
process.on("SIGINT", () => abort(INTERRUPTED));
process.on("uncaughtException", (error) => console.error(error));
// A cell's child processes must not inherit the driver's options.
process.execArgv = [];
defineModuleGlobals();
globalThis.display = (mime, data) => send({ forms: { [mime]: typeof data === "string" ? data : Buffer.from(data).toString("base64") } });
serve();

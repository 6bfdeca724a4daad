// Lets a cell load modules. The inspector runs only scripts, so a cell with the syntax of ES modules is rewritten into a script.
"use strict";

const Module = require("module");
const path = require("path");
const { pathToFileURL } = require("url");
const vm = require("vm");

// The rewritten cell uses this global in place of the keyword `import`. It has the same length, so that columns stay right.
const IMPORT = "$mport";

const TYPE_ATTRIBUTE = /^(?:with|assert)\s*\{\s*["']?type["']?\s*:\s*["'](\w+)["'][\s,]*\}/;

const blank = (text) => text.replace(/[^\r\n]/g, " ");

/**
 * Parses a cell with the parser that Node's own REPL uses. That parser lacks `assert {type: …}`, and in Node 18 `with {type: …}`.
 * So such a clause is blanked out, and its type is returned by the position at which its declaration's source ends.
 */
function parse(code, types = new Map()) {
  const acorn = require("internal/deps/acorn/acorn/dist/acorn");
  const options = { ecmaVersion: "latest", allowAwaitOutsideFunction: true, allowImportExportEverywhere: true, allowHashBang: true };
  try {
    return { tree: acorn.parse(code, options), code, types };
  } catch (error) {
    const [clause, type] = TYPE_ATTRIBUTE.exec(code.slice(error.pos)) ?? [];
    if (!clause) throw new SyntaxError(error.message, { cause: error });
    const before = code.slice(0, error.pos);
    return parse(before + blank(clause) + code.slice(error.pos + clause.length), types.set(before.trimEnd().length, type));
  }
}

/** Reports whether V8 can run a cell as it is. */
function isScript(code) {
  try {
    new vm.Script(`async () => {${code}\n}`);
    return true;
  } catch {
    return false;
  }
}

function* walk(node) {
  yield node;
  for (const child of Object.values(node).flat()) {
    if (typeof child?.type === "string") yield* walk(child);
  }
}

const nameOf = (node) => node.name ?? node.value;

/** Returns what an import declaration, or an export from another module, loads and binds. */
function requestOf(declaration, types) {
  const type = declaration.attributes?.find(({ key }) => nameOf(key) === "type")?.value.value ?? types.get(declaration.source.end);
  const specifiers = declaration.type === "ImportDeclaration" ? declaration.specifiers : [];
  const bindings = specifiers.map(({ type, imported, local }) => ({
    local: local.name,
    exported: { ImportSpecifier: imported && nameOf(imported), ImportDefaultSpecifier: "default" }[type],
  }));
  return { specifier: declaration.source.value, type, bindings };
}

/** Returns a cell as a script with the same lines, and the modules that must be loaded before the script runs. */
function rewrite({ tree, code, types }) {
  const characters = code.replace(/^#!/, "//").split("");
  const overwrite = (start, end, text) => {
    for (let at = start; at < end; at++) characters[at] = text[at - start] ?? blank(characters[at]);
  };
  const requests = [];
  for (const node of tree.body.filter(({ type }) => /^(Import|Export)/.test(type))) {
    if (node.source) requests.push(requestOf(node, types));
    if (node.type === "ExportDefaultDeclaration" && !(node.declaration.id && node.declaration.type.endsWith("Declaration"))) {
      overwrite(node.start, code.indexOf("default", node.start) + "default".length, ";0,"); // what follows stays an expression
    } else {
      overwrite(node.start, node.declaration?.start ?? node.end, ";");
    }
  }
  for (const node of walk(tree)) {
    if (node.type === "ImportExpression" || node.meta?.name === "import") overwrite(node.start, node.start + IMPORT.length, IMPORT);
  }
  const names = requests.flatMap(({ bindings }) => bindings.map(({ local }) => local));
  const header = names.length > 0 ? `const [${names}] = ${IMPORT}.values;` : "";
  return { script: header + characters.join(""), requests };
}

/** Does what `import()` does in a file of the working directory. */
function importFromWorkingDirectory(specifier, options) {
  const importer = new Module(cellPath());
  importer._compile("module.exports = (specifier, options) => import(specifier, options);", cellPath());
  return importer.exports(specifier, options);
}

/** Returns the path of the file that a cell pretends to be. */
const cellPath = () => path.resolve("[cell]");

/** Loads modules in order, and returns the values of their bindings. */
async function load(requests) {
  const values = [];
  for (const { specifier, type, bindings } of requests) {
    // Node calls this option `assert` before 18.20.
    const namespace = await importFromWorkingDirectory(specifier, type && { with: { type }, assert: { type } });
    for (const { exported } of bindings) {
      if (exported !== undefined && !(exported in namespace)) {
        throw new SyntaxError(`The module '${specifier}' has no export named '${exported}'`);
      }
      values.push(exported === undefined ? namespace : namespace[exported]);
    }
  }
  return values;
}

/** Loads what a cell imports, and resolves to the script that runs the rest of the cell. */
async function toScript(code) {
  if (!/\b(import|export)\b/.test(code)) return code;
  let parsed;
  try {
    parsed = parse(code);
  } catch (error) {
    if (isScript(code)) return code; // V8 may know newer syntax than the parser does
    throw error;
  }
  const { script, requests } = rewrite(parsed);
  globalThis[IMPORT].values = await load(requests);
  return script;
}

/** Gives cells what a program's main file has, both in CommonJS and as an ES module. */
function defineModuleGlobals() {
  const main = Object.assign(new Module(cellPath()), { filename: cellPath() });
  const require = Object.assign(Module.createRequire(cellPath()), { main });
  Object.assign(globalThis, { require, module: main, exports: main.exports, __filename: cellPath(), __dirname: process.cwd() });

  const meta = () => ({ url: pathToFileURL(cellPath()).href, filename: cellPath(), dirname: process.cwd() });
  Object.defineProperty(importFromWorkingDirectory, "meta", { get: meta });
  Object.defineProperty(globalThis, IMPORT, { value: importFromWorkingDirectory });
}

module.exports = { defineModuleGlobals, toScript };

import { AgentRunError } from "./errors.js";
import { Execution, Result } from "./code-result.js";
import { bytesOf, decoding, type OutputCallbacks } from "./output.js";
import { DEFAULT_TIMEOUT, MAX_SILENCE, timeoutMs } from "./time.js";
import type { Resource } from "./transport/resource.js";
import type { Abortable } from "./transport/server.js";
import type * as wire from "./wire.generated.js";

export type Language = "python" | "javascript" | "shell";

/** Names one interpreter, with variables of its own. It starts on first use. */
export interface CodeContext {
  /** By default `python`. */
  language: Language;
  /** A DNS label. By default `default`. */
  context: string;
}

/** Aborting, or a callback that throws, interrupts the cell. */
export interface CodeOptions extends Partial<CodeContext>, OutputCallbacks<string>, Abortable {
  /** Environment variables for this cell only. */
  env?: Record<string, string>;
  /** Seconds after which the cell is interrupted. By default 60. */
  timeout?: number;
  onResult?: (result: Result) => unknown;
}

export async function runCode(sandbox: Resource, code: string, options: CodeOptions): Promise<Execution> {
  const { language, context, env, timeout = DEFAULT_TIMEOUT, signal, onResult } = options;
  const { onStdout, onStderr } = decoding(options);
  const json: wire.CodeRequest = { code, language, context, env, timeout_ms: timeoutMs(timeout) };
  const call = { json, signal, maxSilence: timeout + MAX_SILENCE };
  if (!onStdout && !onStderr && !onResult) return new Execution(await sandbox.call("runCode", call));

  const reply = await sandbox.open("runCodeStream", call);
  const { result } = await reply.until("result", async (event) => {
    if (event.type === "stdout") await onStdout?.(bytesOf(event));
    if (event.type === "stderr") await onStderr?.(bytesOf(event));
    if (event.type === "display") await onResult?.(new Result(event.display));
  });
  return new Execution(result as wire.CodeResult);
}

export async function evaluate(sandbox: Resource, expression: string, options: CodeOptions): Promise<string | null> {
  const { text, error } = await runCode(sandbox, expression, options);
  if (!error) return text;
  throw new AgentRunError({
    code: "code_failed",
    message: "the expression failed",
    cause: `${error.name}: ${error.value}`,
    remediation: "Read the traceback in this error's context, or use runCode to get failures as results.",
    context: { ...error },
  });
}

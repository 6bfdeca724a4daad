import type * as wire from "./wire.generated.js";

/** The stable part of an error, which programs match on. A newer server may give others. */
export type ErrorCode = wire.Error["code"] | "timeout" | "code_failed" | (string & {});

export interface Failure {
  code: ErrorCode;
  message: string;
  cause: string;
  remediation: string;
  context?: Record<string, unknown>;
}

/** Says what failed, why, and what to do about it. */
export class AgentRunError extends Error {
  override readonly name = "AgentRunError";
  readonly code: ErrorCode;
  override readonly cause: string;
  readonly remediation: string;
  readonly context: Record<string, unknown>;

  constructor({ code, message, cause, remediation, context = {} }: Failure) {
    // Many programs log the message alone, so it holds the cause too.
    super(`${message}: ${cause}`);
    this.code = code;
    this.cause = cause;
    this.remediation = remediation;
    this.context = context;
  }
}

export function invalid(input: string, cause: string, remediation: string): AgentRunError {
  return new AgentRunError({ code: "invalid_input", message: `invalid ${input}`, cause, remediation });
}

/** The code of an AgentRunError, or of a system error. */
export function codeOf(error: unknown): unknown {
  return (error as { code?: unknown } | null | undefined)?.code;
}

/** Returns undefined if the work fails with this code. */
export async function ignoring<T>(code: ErrorCode, work: Promise<T>): Promise<T | undefined> {
  try {
    return await work;
  } catch (error) {
    if (codeOf(error) === code) return undefined;
    throw error;
  }
}

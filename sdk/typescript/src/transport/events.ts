import type * as wire from "../wire.generated.js";

/** An event of the given type, with the fields that such an event always has. */
type EventWith<Type, Field extends keyof wire.Event = never> = Omit<wire.Event, "type"> &
  Required<Pick<wire.Event, Field>> & { type: Type };

/** One line of a streamed reply. The API has one schema for all events. This union lets `type` narrow the fields. */
export type Event =
  | EventWith<"start">
  | EventWith<"stdout" | "stderr">
  | EventWith<"display", "display">
  | EventWith<"change", "change">
  | EventWith<"progress", "message">
  | EventWith<"exit", "exit_code" | "duration_ms" | "timed_out">
  | (Omit<EventWith<"result">, "result"> & { result: unknown })
  | EventWith<"error", "error">;

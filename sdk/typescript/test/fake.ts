import type { IncomingMessage, ServerResponse } from "node:http";
import type { TestContext } from "node:test";

import { AgentRun, type Sandbox } from "@mitos/sdk";

import { serve } from "./support.js";

/** Returns a sandbox on a mock server, whose requests the test answers. `route` is the last segment of the path. */
export async function fakeSandbox(
  t: TestContext,
  handle: (route: string, response: ServerResponse, request: IncomingMessage) => unknown,
): Promise<Sandbox> {
  const url = await serve(t, (request, response) => {
    const route = request.url?.split("?")[0]?.split("/").at(-1) ?? "";
    if (route === "fake") response.end('{"id": "fake"}');
    else handle(route, response, request);
  });
  return new AgentRun({ url }).fromName("fake");
}

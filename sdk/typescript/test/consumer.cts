// A CommonJS user of the package. Compiling it shows that the package's types are found, and are not `any`.

import { AgentRun } from "@mitos/sdk";

export function connect(url: string): AgentRun {
  return new AgentRun({ url });
}

export async function exitCodeOf(run: AgentRun, command: string): Promise<number> {
  await using sandbox = await run.sandbox("shell");
  return (await sandbox.exec(command)).exitCode;
}

import { invalid } from "./errors.js";
import type { Reply } from "./transport/reply.js";
import type { Resource } from "./transport/resource.js";

/** How long a guest's server may take to begin its reply. This is the same limit as in `fetch`. */
const GUEST_MAX_SILENCE = 300;

const BODILESS_STATUSES = [204, 205, 304];

export async function requestPort(sandbox: Resource, port: number, path: string, init: RequestInit): Promise<Response> {
  // Request encodes the path and the body as fetch does, and resolves any ".." before it could leave the port's route.
  const request = new Request(`http://guest/${path.replace(/^\//, "")}`, init);
  if (request.headers.has("authorization")) {
    const remedy = "Use another header, or fetch the port's previewUrl().";
    throw invalid("Authorization header", "it carries the API's own token, and never reaches the guest", remedy);
  }
  const { pathname, search } = new URL(request.url);
  const target = sandbox.child("port", String(port)).path("proxyPort", { rest: pathname.slice(1) + search });
  const reply = await sandbox.send(request.method, target, {
    headers: Object.fromEntries(request.headers),
    // The body is read into memory first, because many small servers need a Content-Length.
    body: request.body ? new Uint8Array(await request.arrayBuffer()) : undefined,
    signal: init.signal ?? undefined,
    maxSilence: GUEST_MAX_SILENCE,
    openEnded: true,
  });

  const { status, headers } = reply;
  if (!reply.cameFromGuest) return reply.throwError();
  if (!BODILESS_STATUSES.includes(status)) return new Response(bodyOf(reply), { status, headers });
  await reply.bytes();
  return new Response(null, { status, headers });
}

function bodyOf(reply: Reply): ReadableStream<Uint8Array> {
  const chunks = reply.chunks();
  return new ReadableStream<Uint8Array>(
    {
      async pull(stream) {
        const next = await chunks.next();
        if (next.done) stream.close();
        else stream.enqueue(next.value);
      },
      cancel: () => reply.close(),
    },
    // Reading ahead frees the connection even if the caller never reads a small reply's body.
    new ByteLengthQueuingStrategy({ highWaterMark: 1 << 20 }),
  );
}

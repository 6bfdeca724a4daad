/** Detects UTF-16 by its byte-order mark, or by the zero byte in an ASCII first character. The mark is dropped. */
export function decodeText(raw: Buffer, options?: { fatal: boolean }): string {
  const [first, second] = raw;
  if (first === 0xff || second === 0) return new TextDecoder("utf-16le", options).decode(raw);
  if (first === 0xfe || first === 0) return new TextDecoder("utf-16be", options).decode(raw);
  return new TextDecoder("utf-8", options).decode(raw);
}

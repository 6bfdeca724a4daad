// Formats sizes, times, counts and names for display.

/** @param {number} count */
export function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, count)) / 10));
  const value = count / 1024 ** power;
  return `${value.toFixed(power > 0 && value < 10 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/**
 * Says how far a time is from now. The units are coarse, so that the page seldom changes by itself.
 * @param {string} time
 */
export function relative(time, now = Date.now()) {
  const minutes = (now - Date.parse(time)) / 60_000;
  const [size, unit] = Math.abs(minutes) < 60 ? [1, "min"] : Math.abs(minutes) < 2880 ? [60, "h"] : [1440, "d"];
  const amount = Math.floor(Math.abs(minutes) / size);
  if (amount === 0) return "now";
  return minutes > 0 ? `${amount} ${unit} ago` : `in ${amount} ${unit}`;
}

/**
 * @param {number} count
 * @param {string} one
 */
export const counted = (count, one, many = `${one}s`) => `${count} ${count === 1 ? one : many}`;

/** @param {string} text */
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1) + (text.endsWith(".") ? "" : ".");

/** @param {{id: string, name?: string}} sandbox */
export const titleOf = ({ id, name }) => name || id;

// Colours and attributes, as SGR sequences set them.

/** @typedef {"bold" | "faint" | "italic" | "underline" | "inverse" | "concealed" | "struck"} Attribute */
/** @typedef {Readonly<{color?: string, background?: string} & {[name in Attribute]?: boolean}>} Style */

/** @type {Style} */
export const PLAIN = {};

/** @type {Record<number, Style>} */
const CHANGES = {
  1: { bold: true },
  2: { faint: true },
  3: { italic: true },
  4: { underline: true },
  7: { inverse: true },
  8: { concealed: true },
  9: { struck: true },
  22: { bold: false, faint: false },
  23: { italic: false },
  24: { underline: false },
  27: { inverse: false },
  28: { concealed: false },
  29: { struck: false },
  39: { color: undefined },
  49: { background: undefined },
};

/** @param {number[]} channels */
const rgb = (channels) => `rgb(${[0, 1, 2].map((i) => Math.min(channels[i] ?? 0, 255)).join(" ")})`;

/** @param {number} index */
function fromPalette(index) {
  if (index < 16) return `var(--ansi-${index})`;
  if (index >= 232) return rgb(Array(3).fill(8 + 10 * (index - 232)));
  return rgb([36, 6, 1].map((unit) => Math.floor((index - 16) / unit) % 6).map((level) => level && 55 + 40 * level));
}

/**
 * Reads the colour that follows the code 38, 48 or 58.
 * @param {number[]} own The code's own arguments, which hold the colour in the form with colons.
 * @param {number[][]} rest The following parameters. In the form with semicolons, the colour is removed from these.
 */
function takeColour(own, rest) {
  const [kind, ...values] = own.length > 0 ? own : rest.splice(0, rest[0]?.[0] === 5 ? 2 : 4).flat();
  return kind === 5 ? fromPalette(values[0] ?? 0) : rgb(values.slice(-3));
}

/**
 * @param {Style} style
 * @param {number[][]} parameters
 * @returns {Style}
 */
export function restyle(style, parameters) {
  const rest = [...parameters];
  for (let group; (group = rest.shift());) {
    const [code = 0, ...own] = group;
    const [kind, index] = [Math.floor(code / 10), code % 10];
    if (code === 0) style = PLAIN;
    else if (code === 4 && own[0] === 0) style = { ...style, underline: false };
    else if (code === 38) style = { ...style, color: takeColour(own, rest) };
    else if (code === 48) style = { ...style, background: takeColour(own, rest) };
    else if (code === 58) takeColour(own, rest);
    else if (index < 8 && (kind === 3 || kind === 9))
      style = { ...style, color: fromPalette(index + (kind > 3 ? 8 : 0)) };
    else if (index < 8 && (kind === 4 || kind === 10))
      style = { ...style, background: fromPalette(index + (kind > 4 ? 8 : 0)) };
    else style = { ...style, ...CHANGES[code] };
  }
  return style;
}

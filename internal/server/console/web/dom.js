// A small virtual DOM. Views describe elements with `h`, and `patch` updates the page to match.
// Unchanged nodes are left alone, so they keep their focus and selection.
// A string becomes only a text node or an attribute's value, never markup.

/** @typedef {Record<string, string | number | boolean | undefined | ((event: any) => unknown)>} Props */
/** @typedef {{tag: string, props: Props, children: (View | string)[]}} View */
/** @typedef {View | string | false | undefined} Leaf */
/** @typedef {Leaf | (Leaf | Leaf[])[]} Child */

const SVG_TAGS = ["svg", "path", "circle"];

/** @type {WeakMap<Node, View>} The view that each element was last drawn from. */
const drawn = new WeakMap();

/**
 * Describes an element. A prop is an attribute, an `on…` handler or a CSS `--variable`.
 * The prop `key` tells the items of a list apart.
 * @param {string} tag
 * @param {Props} props
 * @param {Child[]} children
 * @returns {View}
 */
export function h(tag, props = {}, ...children) {
  return { tag, props, children: present(children) };
}

/** @param {Child[]} children */
const present = (children) => /** @type {(View | string)[]} */ (children.flat(2).filter(Boolean));

/** @param {View} view */
export function create(view) {
  const { tag } = view;
  const element = /** @type {HTMLElement} */ (
    SVG_TAGS.includes(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag)
  );
  return update(element, view);
}

/**
 * @param {HTMLElement} element
 * @param {View} view
 */
function update(element, view) {
  const old = drawn.get(element)?.props ?? {};
  for (const name of Object.keys({ ...old, ...view.props })) {
    const value = view.props[name];
    if (value === old[name] || name === "key") continue;
    if (name.startsWith("on")) Object.assign(element, { [name]: value });
    else if (name.startsWith("--")) element.style.setProperty(name, String(value ?? ""));
    else if (value === undefined || value === false) element.removeAttribute(name);
    else element.setAttribute(name, value === true ? "" : String(value));
  }
  drawn.set(element, view);
  patch(element, view.children);
  return element;
}

/** @param {View | string | undefined} view */
const kindOf = (view) => (typeof view === "object" ? `${view.tag} ${view.props.key ?? ""}` : "");

/**
 * Updates an element's children to match these views, and reuses the nodes that it can.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function patch(parent, ...children) {
  /** @type {Map<string, ChildNode[]>} */
  const unused = new Map();
  for (const node of parent.childNodes) {
    const kind = kindOf(drawn.get(node));
    if (!unused.get(kind)?.push(node)) unused.set(kind, [node]);
  }
  const nodes = present(children).map((view) => {
    const node = unused.get(kindOf(view))?.shift();
    if (typeof view === "object") return node ? update(/** @type {HTMLElement} */ (node), view) : create(view);
    if (node && node.nodeValue !== view) node.nodeValue = view;
    return node ?? new Text(view);
  });
  arrange(parent, nodes);
}

/**
 * Makes these nodes the parent's children. It does not move a node that is already in the right place.
 * @param {Element} parent
 * @param {ChildNode[]} nodes
 */
export function arrange(parent, nodes) {
  const wanted = new Set(nodes);
  for (const node of [...parent.childNodes]) if (!wanted.has(node)) node.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

/** @param {string} id The id of an element in index.html. */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

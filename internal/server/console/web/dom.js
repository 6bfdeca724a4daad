// Views describe the page, and patch makes it so. What has not changed is not touched, so focus and selection stay.
// A string is only ever a text node or an attribute's value.

/** @typedef {Record<string, string | number | boolean | undefined | ((event: any) => unknown)>} Props */
/** @typedef {{tag: string, props: Props, children: (View | string)[]}} View */
/** @typedef {View | string | false | undefined} Leaf */
/** @typedef {Leaf | (Leaf | Leaf[])[]} Child */

const SVG_TAGS = ["svg", "path", "circle"];

/** @type {WeakMap<Node, View>} */
const drawn = new WeakMap();

/**
 * A prop is an attribute, an `on…` handler or a `--variable` of CSS. `key` tells the items of a list apart.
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
 * Makes these the children, and moves none that are in order already.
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

/** @param {string} id One of index.html. */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

// Describing elements, and changing the document in place to match, so that focus and scrolling are kept.
// A string always becomes a text node. Nothing here can parse markup, so no name from the air can become any.

/** @typedef {Record<string, unknown>} Properties */
/** @typedef {{ tag: string, properties: Properties, children: (Shape | string)[] }} Shape */
/** @typedef {Shape | string | false | null | undefined | Children} Child */
/** @typedef {Child[]} Children */

const SVG = "http://www.w3.org/2000/svg";
/** What the user can change, and an attribute therefore cannot set. */
const LIVE = new Set(["value", "checked"]);
/** @type {WeakMap<Node, Shape>} */
const drawn = new WeakMap();

/**
 * Describes an element. The property `key` tells it from its siblings when they come and go.
 * @param {string} selector A tag with any classes, such as `p.note`.
 * @param {Properties} properties
 * @param {Children} children
 * @returns {Shape}
 */
export function h(selector, properties = {}, ...children) {
  const [tag = "div", ...classes] = selector.split(".");
  return { tag, properties: { class: classes.join(" ") || null, ...properties }, children: flatten(children) };
}

/**
 * @param {Children} children
 * @returns {(Shape | string)[]}
 */
function flatten(children) {
  return children.flatMap((child) => (Array.isArray(child) ? flatten(child) : child || []));
}

/**
 * Gives `parent` these children, and keeps those that it has where it can.
 * @param {Element} parent
 * @param {Children} children
 */
export function render(parent, children) {
  /** @type {Map<string, ChildNode[]>} */
  const spare = new Map();
  for (const node of parent.childNodes) {
    const name = identity(drawn.get(node) ?? "");
    spare.set(name, [...(spare.get(name) ?? []), node]);
  }
  const wanted = flatten(children).map((child) => ({
    child,
    node: spare.get(identity(child))?.shift() ?? create(parent, child),
  }));
  for (const node of [...spare.values()].flat()) node.remove();
  wanted.forEach(({ child, node }, place) => {
    if (parent.childNodes[place] !== node) parent.insertBefore(node, parent.childNodes[place] ?? null);
    if (typeof child !== "string") update(/** @type {Element} */ (node), child);
    else if (node.nodeValue !== child) node.nodeValue = child;
  });
}

/** @param {Shape | string} child */
function identity(child) {
  return typeof child === "string" ? "text" : `${child.tag} ${child.properties.key ?? child.properties.class}`;
}

/**
 * @param {Element} parent
 * @param {Shape | string} child
 */
function create(parent, child) {
  if (typeof child === "string") return document.createTextNode(child);
  return document.createElementNS(child.tag === "svg" ? SVG : parent.namespaceURI, child.tag);
}

/**
 * @param {Element} element
 * @param {Shape} shape
 */
function update(element, shape) {
  const before = drawn.get(element)?.properties ?? {};
  for (const name of Object.keys({ ...before, ...shape.properties })) {
    const value = shape.properties[name];
    if (name === "key" || value === before[name]) continue;
    if (name.startsWith("on") || (LIVE.has(name) && element.matches("input, textarea"))) {
      Reflect.set(element, name, value ?? null);
    } else if (value === false || value === null || value === undefined) {
      element.removeAttribute(name);
    } else {
      element.setAttribute(name, value === true ? "" : String(value));
    }
  }
  drawn.set(element, shape);
  render(element, shape.children);
}

// Views describe the page as plain values, and `patch` changes only what differs, so a live update
// keeps the focus, the selection and what was typed. A string can only ever become a text node.

const SVG = "http://www.w3.org/2000/svg";
const drawn = new WeakMap();

/** `h("p.note", {title: "…"}, children…)`; the attributes may be left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const attributes = children[0]?.constructor === Object ? { ...children.shift() } : {};
  attributes.class = [...classes, attributes.class].filter(Boolean).join(" ") || undefined;
  return new Description(tag || "div", attributes, children.flat(Infinity));
}

class Description {
  constructor(tag, attributes, children) {
    Object.assign(this, { tag, attributes, children });
  }
}

export function patch(parent, children) {
  let node = parent.firstChild;
  for (const child of children) {
    const fitting = node && fits(node, child) ? node : create(parent, child);
    if (!node) parent.append(fitting);
    else if (fitting !== node) node.replaceWith(fitting);
    update(fitting, child);
    node = fitting.nextSibling;
  }
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

/** An element is reused only for the same tag and the same `key`. */
function fits(node, child) {
  if (!(child instanceof Description)) return node.nodeType === Node.TEXT_NODE;
  return node.localName === child.tag && drawn.get(node).key === child.attributes.key;
}

function create(parent, child) {
  if (!(child instanceof Description)) return new Text();
  const isSvg = child.tag === "svg" || parent.namespaceURI === SVG;
  return isSvg ? document.createElementNS(SVG, child.tag) : document.createElement(child.tag);
}

function update(node, child) {
  if (!(child instanceof Description)) {
    // What is left out keeps its place as empty text, so that its siblings do not shift.
    const text = child === false ? "" : String(child ?? "");
    if (node.data !== text) node.data = text;
    return;
  }
  const before = drawn.get(node) ?? {};
  for (const name of Object.keys({ ...before, ...child.attributes })) {
    const value = child.attributes[name];
    if (name === "key" || value === before[name]) continue;
    if (name.startsWith("on") || name === "checked") node[name] = value;
    else if (name.startsWith("--")) node.style.setProperty(name, value ?? "");
    else if (value == null || (value === false && !name.startsWith("aria-")))
      node.removeAttribute(name);
    else node.setAttribute(name, value);
  }
  drawn.set(node, child.attributes);
  patch(node, child.children);
}

let draw = () => {};
let isDue = false;

export const drawWith = (painter) => (draw = painter);

/** Several calls in a row draw once. */
export function redraw() {
  if (isDue) return;
  isDue = true;
  requestAnimationFrame(() => {
    isDue = false;
    draw();
  });
}

/** A submit handler that is given the form's fields by name. */
export const submitted = (handle) => (event) => {
  event.preventDefault();
  handle(Object.fromEntries(new FormData(event.target)));
};

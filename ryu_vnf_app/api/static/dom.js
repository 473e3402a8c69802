// Names come from users and switches. They enter the page only as text nodes, through these helpers.

const byId = (id) => document.getElementById(id);
const themeColour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...children.filter((child) => child !== null));
  return node;
}

const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Keeps the rows that are unchanged, so that a refresh disturbs neither a click nor a text selection.
function show(container, children) {
  const focused = container.contains(document.activeElement) ? document.activeElement.dataset.key : undefined;
  children.forEach((child, index) => {
    const old = container.children[index];
    if (!old) container.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (container.children.length > children.length) container.lastElementChild.remove();
  if (focused === undefined) return;
  [...container.querySelectorAll("[data-key]")].find((node) => node.dataset.key === focused)?.focus({ preventScroll: true });
}

function amount(value) {
  const precision = Math.abs(value) >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return (Math.abs(value) < 0.0005 ? 0 : value).toLocaleString("en", precision);
}

const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");
const gapOf = ({ cost, lower_bound: bound }) => (bound === null ? null : cost ? Math.max(0, 1 - bound / cost) * 100 : 0);
const extent = (values) => values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);

const PALETTE = ["#e8833a", "#20a386", "#9467d6", "#d9509c", "#b5a017", "#35a7d6", "#8c6a4f", "#6f9e3a"];
const colours = new Map();

function functionColour(name) {
  if (!colours.has(name)) colours.set(name, PALETTE[colours.size % PALETTE.length]);
  return colours.get(name);
}

function groupBy(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    if (!groups.has(keyOf(item))) groups.set(keyOf(item), []);
    groups.get(keyOf(item)).push(item);
  }
  return groups;
}

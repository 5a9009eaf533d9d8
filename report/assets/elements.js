// Building the page. Strings become text nodes and never markup, so users' names stay text.

const data = JSON.parse(document.getElementById("data").textContent);
const $ = (selector) => document.querySelector(selector);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat().filter((child) => child != null));
  return node;
}

function html(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

const sum = (values) => values.reduce((total, value) => total + value, 0);
const count = (value) => value.toLocaleString("en-US");
const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

function number(value, digits = 3) {
  if (value == null) return "–";
  const size = Math.abs(value);
  let text = value.toPrecision(digits);
  if (size === 0) text = "0";
  else if (size >= 1e7 || size < 1e-4) text = value.toExponential(digits - 1).replace("+", "");
  else if (size >= 10 ** digits - 0.5) text = count(Math.round(value));
  return text.replaceAll("-", "−");
}

// Figures in words, and elements. Users' text only ever becomes a text node.

const formatter = (options) => new Intl.NumberFormat("en-US", { roundingMode: "halfEven", ...options }).format;
const whole = formatter({ maximumFractionDigits: 0 });
const cents = formatter({ minimumFractionDigits: 2, maximumFractionDigits: 2 });
const significant = formatter({ maximumSignificantDigits: 3 });
const compact = formatter({ notation: "compact", maximumSignificantDigits: 3 });
const extreme = (value) => value !== 0 && (Math.abs(value) < 1e-4 || Math.abs(value) >= 1e15);

function number(value) {
  if (value == null) return "–";
  if (extreme(value)) return value.toExponential(2);
  if (Number.isInteger(value)) return whole(value + 0);
  return Math.abs(value) >= 1 ? cents(value) : significant(value);
}
/** An amount that is only expected has no fractions that would suggest it is exact. */
const estimate = (value) => number(value && (Math.abs(value) >= 10 ? Math.round(value) : Number(value.toPrecision(2))));
const brief = (value) => (extreme(value) || (value && Math.abs(value) < 0.01) ? value.toExponential(0) : compact(value + 0));
const percent = (share) => (share == null ? "–" : `${cents(100 * share)}%`);
const countOf = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat().filter((child) => child || child === 0));
  return element;
}
const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** A figure as a reader sees it, with its key in summary.json and its exact value. */
const figure = (key, value, format = number) => html("data", { "data-key": key, value: value ?? "" }, format(value));
const term = (label, ...values) => html("div", {}, html("dt", {}, label), html("dd", {}, ...values));
const hint = (...parts) => html("p", { class: "hint" }, ...parts);
const key = (kind, label) => html("span", { class: `key ${kind}` }, label);

function section(id, title, explanation, control, ...content) {
  const heading = html("div", { class: "heading" }, html("div", {}, html("h2", {}, title), explanation), control);
  return html("section", { id }, heading, ...content);
}

/** Rows a few at a time, so that any number of them stays quick. `matches(row, words)` answers a search. */
function listing({ count, noun, step, into, draw, matches }) {
  const search = html("input", { type: "search", placeholder: `Search ${noun}s`, "aria-label": `Search ${noun}s` });
  const footer = html("div", { class: "more", "aria-live": "polite" });
  const more = html("button", {}, "Show more");
  let found = [];

  function extend(rows) {
    const shown = into.children.length;
    into.append(...found.slice(shown, shown + rows).map(draw));
    const rest = found.length > into.children.length;
    const status = found.length ? `${whole(into.children.length)} of ${countOf(found.length, noun)}` : `No ${noun} matches.`;
    footer.replaceChildren(...(rest ? [more] : []), ...(rest || search.value ? [hint(status)] : []));
  }
  function find() {
    const words = search.value.trim().toLowerCase();
    found = [];
    for (let row = 0; row < count; row++) if (!words || matches(row, words)) found.push(row);
    into.replaceChildren();
    extend(step);
  }
  search.addEventListener("input", find);
  more.addEventListener("click", () => extend(4 * step));
  find();
  return { search, footer };
}

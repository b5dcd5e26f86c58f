// The scripts share one scope, and draw the data of monitor/_view.py. Text from the data reaches the page only as text
// nodes. This one holds what the others share.
const find = (selector) => document.querySelector(selector);
const count = (value) => Math.round(value).toLocaleString("en-US");
const compact = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 3 }).format;
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const embedded = JSON.parse(find("#data").textContent);
const MODEL_COLOURS = ["blue", "orange"];
// The group that is shown in full, or the model if it has no groups.
let group = null;

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// Leaves an unchanged list alone, so that an open menu stays open.
function offer(select, options, chosen) {
  const key = JSON.stringify(options);
  if (select.dataset.key !== key) select.replaceChildren(...options.map(([label, value]) => new Option(label, value)));
  select.dataset.key = key;
  if (select.value !== chosen) select.value = chosen;
}

function showTiles(list, tiles) {
  find(list).replaceChildren(...tiles.map(([id, name, value]) =>
    element("div", "", element("dt", "", name), Object.assign(element("dd", "", value), { id }))));
}

function showTable(table, names, rows) {
  find(table).replaceChildren(
    element("thead", "", element("tr", "", ...names.map((name) => element("th", "", name)))),
    element("tbody", "", ...rows));
}

// An event time in UTC, without the seconds or the time of day if they are zero. A `grain` in seconds rounds it down.
function moment(seconds, grain = 0.001) {
  const text = new Date(Math.floor(seconds / grain + 1e-6) * grain * 1000 + 0.5).toISOString();
  return text.replace("T", " ").replace(/(( 00:00)?:00)?\.000Z$|Z$/, "");
}

function duration(seconds) {
  const [unit, size] = [["days", 86400], ["hours", 3600], ["minutes", 60]].find(([, size]) => seconds >= 2 * size) ?? ["seconds", 1];
  return `${Math.floor(seconds / size)} ${unit}`;
}

function tickLabel(value) {
  const size = Math.abs(value);
  const rounded = Number(value.toPrecision(9));
  return size && (size < 1e-4 || size >= 1e7) ? rounded.toExponential() : String(rounded);
}

const flag = (code) => element("span", `flag ${["alarm", "quiet"].includes(code) ? "alarm" : "warning"}`, code);

// The marks of the warnings and alarms that name any of `terms`.
function flags(...terms) {
  const names = (notice) => notice.terms.some((term) => terms.includes(term));
  return [...new Set(group.warnings.filter(names).map((warning) => warning.code)), ...(group.alarms.some(names) ? ["alarm"] : [])].map(flag);
}

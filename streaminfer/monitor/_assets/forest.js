// Tables of estimates, each with its interval drawn beside it.
const MOST_LINES = 300;

// An interval on a scale that runs from `low` to `high`. An arrow means that it goes on beyond the scale.
function mark(row, low, high, zero = true) {
  const share = (value) => (high > low ? Math.min(1, Math.max(0, (value - low) / (high - low))) : 0.5);
  const at = (value) => `${2 + 96 * share(value)}%`;
  const [lower, estimate, upper] = row.values;
  const svg = shape("svg", { class: row.clear || !zero ? "clear" : "", "aria-hidden": "true" });
  if (zero && low <= 0 && high >= 0) svg.append(shape("line", { class: "zero", x1: at(0), x2: at(0), y1: 0, y2: "100%" }));
  const [from, to] = [row.open[0] ? -Infinity : lower, row.open[1] ? Infinity : upper];
  if (from !== null && to !== null) {
    const kind = row.open.includes(true) ? "span open" : "span";
    svg.append(shape("line", { class: kind, x1: at(from), x2: at(to), y1: "50%", y2: "50%" }));
    const slack = 1e-3 * (high - low);
    for (const [beyond, end, d] of [[from < low - slack, from, "M3-5l-6 5 6 5"], [to > high + slack, to, "M-3-5l6 5-6 5"]]) {
      if (beyond) svg.append(shape("svg", { x: at(end), y: "50%" }, shape("path", { class: "arrow", d })));
    }
  }
  if (estimate !== null) svg.append(shape("circle", { cx: at(estimate), cy: "50%", r: 4 }));
  return svg;
}

// A line of a forest table, which ends in the p-value unless there is a `last` cell.
function forestLine(heading, row, drawing, last = element("td", "p-value", row.p_value)) {
  return element("tr", "",
    element("th", "", ...heading),
    element("td", "mark", drawing),
    element("td", "estimate", row.estimate),
    element("td", "interval", row.interval),
    last);
}

// Each row is drawn against zero. `aside` gives the words that follow its name.
function showForest(id, heading, rows, note, aside = () => "") {
  const lines = rows.slice(0, MOST_LINES).map((row) => forestLine(
    [element("span", "name", row.term), element("span", "aside", aside(row)), ...flags(row.term)],
    row, mark(row, -row.reach, row.reach)));
  showTable(`${id} table`, [heading, "", "Estimate", group.interval, "p-value"], lines);
  const cut = rows.length > MOST_LINES ? ` Showing ${MOST_LINES} of ${count(rows.length)}.` : "";
  find(`${id} .note`).textContent = `${note} A filled dot means that the ${group.interval} excludes zero.${oneLook()}${cut}`;
}

const oneLook = () => (embedded || group.anytime ? "" : " These intervals hold for one look; watching them calls for anytime intervals.");
const matches = (row) => row.term.toLowerCase().includes(find("#filter").value.toLowerCase());
// A monitor's metrics have sections of their own, which leaves its contrasts.
const plainTerms = () => (group.monitor ? group.terms.slice(0, group.effects) : group.terms);

function showTerms() {
  const rows = plainTerms();
  find("#terms").hidden = !rows.length;
  find("#terms h2").textContent = group.monitor ? "Contrasts" : group.effects ? "Effects and coefficients" : "Coefficients";
  find("#filter").hidden = rows.length <= 12 && !find("#filter").value;
  find("#notes").replaceChildren(...group.notes.map((note) => element("p", "", `${note}.`)));
  const percent = new Intl.NumberFormat("en-US", { style: "percent", signDisplay: "always", minimumFractionDigits: 1 }).format;
  const isLift = (row) => rows.indexOf(row) < group.effects && row.term.startsWith("lift ") && row.values[1] !== null;
  showForest("#terms", "Term", rows.filter(matches), `Each ${group.monitor ? "line" : "column of the data"} has its own scale, with zero in the middle.`,
    (row) => (isLift(row) ? percent(row.values[1]) : ""));
}

// The sections of a deployed model: its metrics, the challenger, calibration, labels and features.
const MOST_MOVES = 12;
const rowOf = (term) => group.terms.find((row) => row.term === term);
const swatch = (name, k) => element("span", `swatch ${MODEL_COLOURS[k]}`, name);

function showMetrics({ metrics, models }) {
  const drawn = showCharts("#metrics .charts", metrics.map(({ terms, best, ideal }) => {
    const own = terms.slice(0, 2);
    const lines = own.map(rowOf).map((row, k) => element("p", "metric",
      ...(models.length > 1 ? [swatch(models[k], k)] : []),
      element("span", "estimate", row.estimate), " ", element("span", "interval quiet", row.interval)));
    const title = element("p", "", element("b", "name", own[0]), element("span", "aside", best), ...flags(...own));
    return { terms: own, rule: ideal, caption: [title, ...lines] };
  }));
  find("#metrics").hidden = !metrics.length;
  find("#metrics .note").textContent = (drawn ? chartNote("Each metric", "the labelled rows") : `Each metric and its ${group.interval}.`) + oneLook();
}

function showDifferences({ metrics, models }) {
  const paired = metrics.filter(({ terms }) => terms.length > 2);
  find("#differences").hidden = !paired.length;
  showCharts("#differences .charts", paired.map(({ terms }) => ({ terms: [terms[2]] })));
  if (!paired.length) return;
  showForest("#differences", "Difference", paired.map(({ terms }) => rowOf(terms[2])),
    `Each is ${models[1]} minus ${models[0]}, on the same rows, and has its own scale with zero in the middle.`,
    (row) => paired.find(({ terms }) => terms[2] === row.term).verdict);
}

// Round values between `low` and `high`.
function ticksBetween(low, high) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = power * [1, 2, 5, 10].find((times) => (high - low) / (power * times) <= 6);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, k) => (first + k) * step);
}

function showCalibration({ calibration, models, task }) {
  const values = calibration.flat().flatMap((point) => point.slice(0, 4)).filter((value) => value !== null);
  find("#calibration").hidden = !values.length;
  if (!values.length) return;
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const margin = Math.max(0.05 * (most - least), 1e-6 * Math.abs(most)) || 1;
  const [low, high] = [least - margin, most + margin];
  const ticks = ticksBetween(low, high);
  const widest = Math.max(...ticks.map((tick) => tickLabel(tick).length));
  const [left, top, right, bottom] = [26 + 7 * widest, 6, 326, 286];
  const x = (value) => left + ((right - left) * (value - low)) / (high - low);
  const y = (value) => bottom - ((bottom - top) * (value - low)) / (high - low);
  const observed = task === "classification" ? "share of events" : "mean label";
  const parts = ticks.flatMap((tick, k) => [
    shape("path", { class: "grid", d: `M${left} ${y(tick)}H${right}M${x(tick)} ${top}V${bottom}` }),
    shape("text", { x: left - 6, y: y(tick) + 4, "text-anchor": "end" }, tickLabel(tick)),
    shape("text", { x: x(tick), y: bottom + 16, "text-anchor": "middle" }, widest > 5 && k % 2 ? "" : tickLabel(tick))]);
  parts.push(
    shape("path", { class: "diagonal", d: `M${left} ${bottom}L${right} ${top}` }),
    shape("text", { x: (left + right) / 2, y: bottom + 34, "text-anchor": "middle" }, "mean prediction"),
    shape("text", { transform: `translate(11 ${(top + bottom) / 2}) rotate(-90)`, "text-anchor": "middle" }, observed));
  calibration.forEach((points, k) => parts.push(shape("g", { class: MODEL_COLOURS[k] },
    shape("polyline", { points: points.map(([predicted, seen]) => `${x(predicted)},${y(seen)}`).join(" ") }),
    ...points.flatMap(([predicted, seen, lower, upper, share]) => [
      shape("path", { d: `M${x(predicted)} ${y(lower ?? low)}V${y(upper ?? high)}` }),
      shape("circle", { cx: x(predicted), cy: y(seen), r: 3 }, shape("title", {},
        `${models[k]}: predicted ${predicted.toPrecision(3)}, observed ${seen.toPrecision(3)}, in ${Math.round(100 * share)}% of the rows`))]))));
  find("#calibration svg").replaceChildren(...parts);
  find("#calibration .key").replaceChildren(...(models.length > 1 ? models.map(swatch) : []));
  find("#calibration .note").textContent = `A point is about a tenth of the rows, with its ${group.interval.replace("anytime ", "")} for one look. `
    + "Above the diagonal the predictions are too low, and below it too high.";
}

function showLabels({ labels }) {
  const names = {
    predictions: "Predictions",
    scored: "With their label",
    waiting_predictions: "Predictions waiting for a label",
    waiting_labels: "Labels waiting for a prediction",
    expired_predictions: "Predictions expired",
    expired_labels: "Labels expired",
    repeated: "Repeated ids",
  };

  // A log whose rows each have both halves has nothing to join.
  const shown = Object.entries(names).slice(0, Object.keys(names).slice(2).some((key) => labels[key]) ? undefined : 2);
  showTiles("#labels dl", shown.map(([key, name]) => [key.replace("_", "-"), name, count(labels[key] ?? 0)]));
}

function showFeatures({ features, feature_count: total, moved, moved_count: movedTotal }) {
  find("#features").hidden = !total;
  const charted = (group.charts ?? []).filter((chart) => chart.feature).map((chart) => chart.term)
    .filter((term) => !moved.length || moved.some((move) => move.term === term) || group.alarms.some((alarm) => alarm.terms.includes(term)));
  const order = (term) => (moved.findIndex((move) => move.term === term) + 1) || Infinity;
  const drawn = showCharts("#features .charts", charted.sort((a, b) => order(a) - order(b) || 0).slice(0, 6).map((term) => ({ terms: [term], rule: null })));
  if (!total) return;
  find("#features h2").textContent = moved.length ? "Features that moved" : "Features";
  const reach = Math.max(0.5, ...moved.map((move) => Math.abs(move.size)));
  const span = (group.times?.at(-1) ?? 0) - (group.times?.find((time) => time !== null) ?? 0);
  const grain = span > 30 * DAY ? DAY : span > DAY ? 3600 : span > 1800 ? 60 : 1;
  const lines = moved.map((move) => {
    const [from, to] = [Math.min(0, move.size), Math.max(0, move.size)].map((size) => 50 + (48 * size) / reach);
    const bar = shape("svg", { class: "clear", "aria-hidden": "true" },
      shape("rect", { x: `${from}%`, width: `${to - from}%`, y: "30%", height: "40%" }),
      shape("line", { class: "zero", x1: "50%", x2: "50%", y1: 0, y2: "100%" }));
    const since = move.start_time === null ? `prediction ${count(move.start)}` : moment(move.start_time, grain);
    return forestLine([element("span", "name", move.term), ...flags(move.term)],
      { estimate: `${move.size > 0 ? "+" : ""}${move.size.toFixed(2)} SD`, interval: `${move.before} → ${move.after}` },
      bar, element("td", "last", element("span", "narrow", "from about "), since));
  });
  const names = ["Term", "", "Size", "Before → after", "From about"];
  find("#moved").hidden = !lines.length;
  showTable("#moved", names, lines.slice(0, MOST_MOVES));
  find("#smaller").hidden = lines.length <= MOST_MOVES;
  find("#smaller summary").textContent = `${count(movedTotal - MOST_MOVES)} smaller moves`;
  showTable("#smaller table", names, lines.slice(MOST_MOVES));
  const size = moved.length ? "A move's size is in standard deviations (SD) of one row's value. " : "No lasting move has been seen. ";
  find("#features .note").textContent = size + (drawn ? chartNote("Each term", "the predictions read") : "");
  find("#every-feature summary").textContent = `Means, shares and missing rates (${features.length < total ? `${count(features.length)} of ` : ""}${count(total)})`;
  showTable("#every-feature table", ["Term", "Estimate", group.interval], features.map((row) => element("tr", "",
    element("th", "", element("span", "name", row.term), ...flags(row.term)),
    element("td", "estimate", row.estimate),
    element("td", "interval", row.interval))));
}

function showMonitor() {
  const monitor = group.monitor ?? { metrics: [], models: [], calibration: [], labels: {}, moved: [] };
  for (const part of [showMetrics, showDifferences, showCalibration, showLabels, showFeatures]) part(monitor);
  find("#pair").hidden = !group.monitor;
}

// Estimates and their bands over time, against event time or against rows.
const CHART_HEIGHT = 170;
const DAY = 86400;
// As uPlot takes them: the least step between ticks, a tick's text, and what is added when the year, month, day, hour,
// minute or second turns.
const TIME_TICKS = [
  [365 * DAY, "{YYYY}", null, null, null, null, null, null, 1],
  [28 * DAY, "{MMM}", "\n{YYYY}", null, null, null, null, null, 1],
  [DAY, "{D} {MMM}", "\n{YYYY}", null, null, null, null, null, 1],
  [60, "{HH}:{mm}", "\n{D} {MMM} {YYYY}", null, "\n{D} {MMM}", null, null, null, 1],
  [1, "{HH}:{mm}:{ss}", "\n{D} {MMM} {YYYY}", null, "\n{D} {MMM}", null, null, null, 1],
  [0.001, ":{ss}.{fff}", "\n{HH}:{mm}", null, null, null, "\n{HH}:{mm}", null, 1],
];
// By container, its charts by key.
const boards = new Map();
// "time" or "rows", once the reader has chosen.
let chosenAxis = null;

const byTime = () => Boolean(group.times) && (chosenAxis ? chosenAxis === "time" : group.by_time);
const bandOf = (term) => group.charts?.find((chart) => chart.term === term);

function drawRules(plot, chart) {
  const { ctx, bbox } = plot;
  const x = (value) => plot.valToPos(value, "x", true);
  const thickness = Math.round(devicePixelRatio) || 1;
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width + 2 * thickness, bbox.height);
  ctx.clip();
  ctx.fillStyle = colour("quiet");
  if (chart.rule !== null) ctx.fillRect(bbox.left, Math.round(plot.valToPos(chart.rule, "y", true)), bbox.width, thickness);
  for (const [k, alarm] of group.alarms.entries()) {
    // A monitor's alarms count predictions, which are ahead of its labelled rows.
    const rows = (chart.unit === "row" && group.alarm_rows?.[k]) || [alarm.start, alarm.row];
    const [start, raised] = chart.timed ? [alarm.start_time, alarm.time] : rows;
    if (raised === null) continue;
    const named = alarm.terms.some((term) => chart.terms.includes(term));
    ctx.fillStyle = named ? `${colour("red")}26` : "transparent";
    ctx.fillRect(x(start), bbox.top, x(raised) - x(start), bbox.height);
    ctx.fillStyle = named ? colour("red") : `${colour("quiet")}55`;
    ctx.fillRect(Math.round(x(raised)), bbox.top, named ? 2 * thickness : thickness, bbox.height);
  }
  ctx.restore();
}

// Writes the values under the cursor, or the newest.
function read(plot, chart) {
  const k = plot.cursor.idx ?? plot.data[0].length - 1;
  if (!(k >= 0)) return;
  const [low, high] = chart.range;
  const values = chart.terms.map((term, line) => {
    const newest = k === plot.data[0].length - 1 && group.terms.find((row) => row.term === term)?.estimate;
    if (newest) return newest;
    const value = plot.data[1 + 3 * line][k];
    const digits = Math.min(9, Math.max(3, Math.ceil(Math.log10(Math.abs(value) / (high - low))) + 3));
    return value == null ? "no estimate" : value < low || value > high ? "off the scale" : value.toPrecision(digits);
  });
  const place = plot.data[0][k];
  chart.reading.textContent = `${values.join(" and ")} at ${chart.timed ? moment(place) : `${chart.unit} ${count(place)}`}`;
}

function newChart(terms, timed, unit) {
  const chart = { terms, timed, unit, range: [0, 1], rule: null, caption: element("div", ""), reading: element("span", "quiet reading") };
  chart.figure = element("figure", "", element("figcaption", "", chart.caption, chart.reading));
  const axis = { stroke: () => colour("quiet"), font: "12px system-ui, sans-serif", ticks: { show: false } };
  const edge = () => ({ stroke: "transparent", points: { show: false } });
  const colours = MODEL_COLOURS.slice(0, terms.length);
  chart.plot = new uPlot({
    width: 300,
    height: CHART_HEIGHT,
    padding: [8, 16, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false, y: false }, points: { show: false }, sync: { key: timed ? "time" : unit } },
    scales: { x: { time: timed }, y: { range: () => chart.range } },
    tzDate: (seconds) => uPlot.tzDate(new Date(1000 * seconds), "Etc/UTC"),
    axes: [
      { ...axis, size: timed ? 40 : 26, space: timed ? 56 : 64, grid: { show: false }, values: timed ? TIME_TICKS : (_, ticks) => ticks.map(compact) },
      {
        ...axis,
        space: 28,
        grid: { stroke: () => colour("rule"), width: 1 },
        values: (_, ticks) => ticks.map(tickLabel),
        size: (_, labels) => 14 + 7.5 * Math.max(4, ...(labels ?? []).map((label) => label.length)),
      },
    ],
    series: [{}, ...colours.flatMap((name) => [{ stroke: () => colour(name), width: 1.75, points: { show: false } }, edge(), edge()])],
    bands: colours.map((name, line) => ({ series: [3 * line + 3, 3 * line + 2], fill: () => `${colour(name)}33` })),
    hooks: { draw: [(plot) => drawRules(plot, chart), (plot) => read(plot, chart)], setCursor: [(plot) => read(plot, chart)] },
  }, Array.from({ length: 1 + 3 * terms.length }, () => []), chart.figure);
  new ResizeObserver(() => {
    if (chart.figure.clientWidth) chart.plot.setSize({ width: chart.figure.clientWidth, height: CHART_HEIGHT });
  }).observe(chart.figure);
  return chart;
}

// Fills a container with charts, and says how many have bands to draw. Each of `wanted` has the `terms` that are drawn
// over one another, and may have a `caption` and the value at which a `rule` runs. One with a caption is shown even
// without bands.
function showCharts(container, wanted) {
  const [before, board, timed] = [boards.get(container) ?? new Map(), new Map(), byTime()];
  let drawn = 0;
  for (const { terms, caption, rule = 0 } of wanted) {
    const bands = terms.map(bandOf);
    const unit = bands[0]?.feature ? "prediction" : "row";
    const places = (timed ? group.times : group[`${unit}s`]) ?? [];
    const kept = [...places.keys()].filter((k) => places[k] !== null && places[k] !== places[k + 1]);
    const drawable = kept.length > 1 && bands.some(Boolean);
    if (!drawable && !caption) continue;
    const key = JSON.stringify([terms, timed, unit]);
    const chart = before.get(key) ?? newChart(terms, timed, unit);
    board.set(key, chart);
    chart.caption.replaceChildren(...(caption ?? [element("b", "", terms[0])]));
    chart.figure.classList.toggle("bare", !drawable);
    if (!drawable) continue;
    const ranges = bands.filter(Boolean).flatMap((band) => band.range);
    Object.assign(chart, { rule, range: [Math.min(...ranges), Math.max(...ranges)] });
    const columns = [places, ...bands.flatMap((band) => band?.series ?? [[], [], []])];
    chart.plot.setData(columns.map((values) => kept.map((k) => values[k] ?? null)));
    drawn += 1;
  }
  for (const [key, chart] of before) {
    if (board.has(key)) continue;
    chart.plot.destroy();
    chart.figure.remove();
  }
  [...board.values()].forEach((chart, k) => {
    const occupant = find(container).children[k] ?? null;
    if (occupant !== chart.figure) find(container).insertBefore(chart.figure, occupant);
  });
  boards.set(container, board);
  return drawn;
}

function chartNote(what, counted = "the rows learned") {
  const forgets = group.effective_n !== group.n;
  const scope = group.monitor && !forgets ? " Each point sums up all rows until then; a half-life would follow the present." : "";
  const alarms = group.alarms.length ? " A red line is an alarm that names the term, shaded from where the change began." : "";
  return `${what} and its ${group.interval} against ${byTime() ? "event time, in UTC" : counted}.${scope}${alarms}`;
}

function showHistory() {
  const rows = plainTerms();
  const drawn = showCharts("#charts", rows.filter(matches).map((row) => ({ terms: [row.term] })));
  find("#history").hidden = !drawn;
  const charted = rows.filter((row) => bandOf(row.term)).length;
  const cut = charted < rows.length ? ` ${charted} of ${count(rows.length)} terms are charted.` : "";
  find("#history .note").textContent = chartNote("The estimate") + cut;
  for (const select of document.querySelectorAll(".axis")) {
    select.hidden = !group.times;
    offer(select, [["By event time", "time"], ["By rows", "rows"]], byTime() ? "time" : "rows");
  }
}

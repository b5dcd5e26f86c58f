// Draws the data of monitor/_view.py. Text from the data reaches the page only as text nodes.
(() => {
  "use strict";
  const MOST_LINES = 300;
  const MOST_NOTICES = 4;
  const CHART_HEIGHT = 160;
  const find = (selector) => document.querySelector(selector);
  const count = (value) => Math.round(value).toLocaleString("en-US");
  const compact = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 3 }).format;
  const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
  const embedded = JSON.parse(find("#data").textContent);
  const charts = new Map();
  let data = embedded;
  let group = null;

  function element(tag, className, ...children) {
    const node = document.createElement(tag);
    node.className = className;
    node.append(...children);
    return node;
  }

  function shape(tag, attributes) {
    const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    return node;
  }

  // Leaves an unchanged list alone, so that an open menu stays open.
  function offer(select, options) {
    const key = JSON.stringify(options);
    if (select.dataset.key === key) return;
    const chosen = select.value;
    select.dataset.key = key;
    select.replaceChildren(...options.map(([label, value]) => new Option(label, value, false, value === chosen)));
  }

  function showTiles() {
    const tiles = [["rows", "Rows", count(group.n)], ["skipped", "Skipped", count(group.skipped)]];
    if (group.effective_n !== group.n) tiles.push(["effective", "Effective rows", count(group.effective_n)]);
    const grouped = group.name !== null;
    if (data.rate != null) tiles.push(["rate", grouped ? "Rows a second, all groups" : "Rows a second", compact(data.rate)]);
    if (group.alarms.length) tiles.push(["alarm-count", "Alarms", group.alarms.length < 100 ? group.alarms.length : "100+"]);
    tiles.push(["warning-count", "Warnings", count(group.warnings.length)]);
    find("#tiles").replaceChildren(...tiles.map(([id, name, value]) =>
      element("div", "", element("dt", "", name), Object.assign(element("dd", "", value), { id }))));
  }

  function showList(id, items) {
    find(id).hidden = !items.length;
    find(`${id} > ul`).replaceChildren(...items.slice(0, MOST_NOTICES));
    find(`${id} details`).hidden = items.length <= MOST_NOTICES;
    find(`${id} summary`).textContent = `${count(items.length - MOST_NOTICES)} more`;
    find(`${id} details ul`).replaceChildren(...items.slice(MOST_NOTICES));
  }

  function showNotices() {
    showList("#alarms", [...group.alarms].reverse().map((alarm) => {
      const moves = alarm.terms.flatMap((term, k) => [k ? ", " : "", element("b", "", term), ` by ${alarm.moves[k]}`]);
      return element("li", "", element("span", "flag alarm", `Row ${count(alarm.row)}`),
        ` A change from about row ${count(alarm.start)} moved `, ...(moves.length ? moves : ["the coefficients"]), ".");
    }));
    showList("#warnings", group.warnings.map((warning) =>
      element("li", "", element("span", "flag warning", warning.code), ` ${warning.message}`)));
  }

  // An interval on a scale that runs from `low` to `high`.
  function mark(row, low, high) {
    const at = (value) => `${2 + (96 * (value - low)) / (high - low || 1)}%`;
    const [lower, estimate, upper] = row.values;
    const svg = shape("svg", { class: row.clear ? "clear" : "", "aria-hidden": "true" });
    if (low <= 0 && high >= 0) svg.append(shape("line", { class: "zero", x1: at(0), x2: at(0), y1: 0, y2: "100%" }));
    const [from, to] = [row.open[0] ? low : lower, row.open[1] ? high : upper];
    if (from !== null && to !== null) {
      const kind = row.open.includes(true) ? "span open" : "span";
      svg.append(shape("line", { class: kind, x1: at(from), x2: at(to), y1: "50%", y2: "50%" }));
    }
    if (estimate !== null) svg.append(shape("circle", { cx: at(estimate), cy: "50%", r: 4 }));
    return svg;
  }

  function flags(owner, term) {
    const codes = new Set(owner.warnings.filter((warning) => warning.terms.includes(term)).map((warning) => warning.code));
    const found = [...codes].map((code) => element("span", "flag warning", code));
    if (owner.alarms.some((alarm) => alarm.terms.includes(term))) found.push(element("span", "flag alarm", "alarm"));
    return found;
  }

  // Each line is [label, its group, its row, the scale's low end, the scale's high end].
  function showForest(id, heading, lines, note) {
    const names = [heading, "", "Estimate", group.interval, "p-value"];
    const body = lines.slice(0, MOST_LINES).map(([label, owner, row, low, high]) => element("tr", "",
      element("th", "", element("span", "name", label), ...flags(owner, row.term)),
      element("td", "mark", mark(row, low, high)),
      element("td", "estimate", row.estimate),
      element("td", "interval", row.interval),
      element("td", "p-value", row.p_value)));
    find(`${id} table`).replaceChildren(
      element("thead", "", element("tr", "", ...names.map((name) => element("th", "", name)))),
      element("tbody", "", ...body));
    const cut = lines.length > MOST_LINES ? ` Showing ${MOST_LINES} of ${count(lines.length)}.` : "";
    find(`${id} .note`).textContent = note + cut;
  }

  const matches = (row) => row.term.toLowerCase().includes(find("#filter").value.toLowerCase());

  function showTerms() {
    find("#terms").hidden = !group.terms.length;
    find("#filter").hidden = group.terms.length <= 12 && !find("#filter").value;
    const lines = group.terms.filter(matches).map((row) => [row.term, group, row, -row.reach, row.reach]);
    const looks = embedded || group.anytime ? "" : " These intervals hold for one look; watching them calls for anytime intervals.";
    showForest("#terms", "Term", lines,
      `Each column of the data has its own scale, with zero in the middle. A filled dot means that the ${group.interval} excludes zero.${looks}`);
  }

  function showAcross() {
    find("#across").hidden = data.groups.length < 2;
    if (data.groups.length < 2) return;
    const terms = [...new Set(data.groups.flatMap((one) => one.terms.map((row) => row.term)))];
    terms.sort((a, b) => (a === "Intercept") - (b === "Intercept"));
    offer(find("#compared"), terms.map((term) => [term, term]));
    const term = find("#compared").value;
    const found = data.groups.flatMap((one) => one.terms.filter((row) => row.term === term).map((row) => [one.label, one, row]));
    const values = found.flatMap((line) => line[2].values).filter((value) => value !== null);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    const zero = low <= 0 && high >= 0 ? " The upright line is zero." : "";
    showForest("#across", "Group", found.map((line) => [...line, low, high]), `The groups share one scale.${zero}`);
  }

  function drawRules(plot, term) {
    const { ctx, bbox } = plot;
    const x = (rows) => plot.valToPos(rows, "x", true);
    const thickness = Math.round(devicePixelRatio) || 1;
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, bbox.top, bbox.width + 2 * thickness, bbox.height);
    ctx.clip();
    ctx.fillStyle = colour("quiet");
    ctx.fillRect(bbox.left, Math.round(plot.valToPos(0, "y", true)), bbox.width, thickness);
    for (const alarm of group.alarms) {
      const named = alarm.terms.includes(term);
      ctx.fillStyle = named ? `${colour("red")}26` : "transparent";
      ctx.fillRect(x(alarm.start), bbox.top, x(alarm.row) - x(alarm.start), bbox.height);
      ctx.fillStyle = named ? colour("red") : `${colour("quiet")}55`;
      ctx.fillRect(Math.round(x(alarm.row)), bbox.top, named ? 2 * thickness : thickness, bbox.height);
    }
    ctx.restore();
  }

  function tickLabel(value) {
    const size = Math.abs(value);
    const rounded = Number(value.toPrecision(9));
    return size && (size < 1e-4 || size >= 1e7) ? rounded.toExponential() : String(rounded);
  }

  function newChart(term) {
    const reading = element("span", "quiet");
    const chart = { figure: element("figure", "", element("figcaption", "", element("b", "", term), reading)), range: [0, 1] };
    const axis = { stroke: () => colour("quiet"), font: "12px system-ui, sans-serif", ticks: { show: false } };
    const edge = { stroke: "transparent", points: { show: false } };
    const read = (plot) => {
      const k = plot.cursor.idx ?? plot.data[0].length - 1;
      const value = plot.data[1]?.[k];
      const [low, high] = chart.range;
      const digits = Math.min(9, Math.max(3, Math.ceil(Math.log10(Math.abs(value) / (high - low))) + 3));
      const text = value == null ? "no estimate" : value < low || value > high ? "off the scale" : value.toPrecision(digits);
      reading.textContent = k < 0 ? "" : `${text} at row ${count(plot.data[0][k])}`;
    };
    chart.plot = new uPlot({
      width: 300,
      height: CHART_HEIGHT,
      padding: [8, 16, 0, 0],
      legend: { show: false },
      cursor: { y: false, drag: { x: false, y: false }, points: { show: false }, sync: { key: "rows" } },
      scales: { x: { time: false }, y: { range: () => chart.range } },
      axes: [
        { ...axis, size: 26, space: 64, grid: { show: false }, values: (_, ticks) => ticks.map(compact) },
        {
          ...axis,
          space: 28,
          grid: { stroke: () => colour("rule"), width: 1 },
          values: (_, ticks) => ticks.map(tickLabel),
          size: (_, labels) => 14 + 7.5 * Math.max(4, ...(labels ?? []).map((label) => label.length)),
        },
      ],
      series: [{}, { stroke: () => colour("blue"), width: 1.75, points: { show: false } }, edge, { ...edge }],
      bands: [{ series: [3, 2], fill: () => `${colour("blue")}33` }],
      hooks: { draw: [(plot) => drawRules(plot, term), read], setCursor: [read] },
    }, [[], [], [], []], chart.figure);
    new ResizeObserver(() => {
      if (chart.figure.clientWidth) chart.plot.setSize({ width: chart.figure.clientWidth, height: CHART_HEIGHT });
    }).observe(chart.figure);
    return chart;
  }

  function showCharts() {
    const wanted = group.rows?.length > 1 ? group.charts.filter(matches) : [];
    find("#history").hidden = !wanted.length;
    for (const [term, chart] of charts) {
      if (wanted.some((one) => one.term === term)) continue;
      chart.plot.destroy();
      chart.figure.remove();
      charts.delete(term);
    }
    wanted.forEach(({ term, range, series }, k) => {
      if (!charts.has(term)) charts.set(term, newChart(term));
      const chart = charts.get(term);
      const occupant = find("#charts").children[k] ?? null;
      if (occupant !== chart.figure) find("#charts").insertBefore(chart.figure, occupant);
      chart.range = range;
      chart.plot.setData([group.rows, ...series]);
    });
    const alarms = group.alarms.length ? " A red line is an alarm that names the term, shaded from where the change began." : "";
    const cut = group.charts?.length < group.terms.length ? ` ${group.charts.length} of ${count(group.terms.length)} terms are charted.` : "";
    find("#history .note").textContent = `The estimate and its ${group.interval} against the rows learned.${alarms}${cut}`;
  }

  function show() {
    if (!data?.groups.length) {
      find("#title").textContent = embedded ? "No rows" : "Waiting for the first rows";
      return;
    }
    const named = data.groups[0].name !== null;
    find("#choose-group").hidden = !named;
    if (named) offer(find("#group"), data.groups.map((one) => [one.label + (one.alarms.length ? " (alarm)" : ""), one.name]));
    group = data.groups.find((one) => one.name === find("#group").value) ?? data.groups[0];
    document.title = `${group.title} · streaminfer`;
    find("#title").textContent = group.title;
    find("#facts").textContent = group.facts.join(" · ");
    for (const part of [showTiles, showNotices, showTerms, showAcross, showCharts]) part();
  }

  function setStatus(className, text) {
    Object.assign(find("#status"), { className, textContent: text });
  }

  let lastText = "";
  async function refresh() {
    let text;
    try {
      const query = new URLSearchParams({ group: find("#group").value });
      const response = await fetch(`view?${query}`, { signal: AbortSignal.timeout(15000) });
      if (!response.ok) throw new Error(response.statusText);
      text = await response.text();
    } catch {
      setStatus("lost", "not connected: showing the last result");
      return;
    }
    if (text !== lastText) {
      [lastText, data] = [text, JSON.parse(text)];
      show();
    }
    setStatus("live", data.time ? `live, updated ${new Date(1000 * data.time).toLocaleTimeString()}` : "live");
  }

  async function poll() {
    try {
      if (!document.hidden || !data) await refresh();
    } finally {
      setTimeout(poll, 1000);
    }
  }

  find("#group").addEventListener("change", embedded ? show : refresh);
  find("#compared").addEventListener("change", show);
  find("#filter").addEventListener("input", show);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", show);
  find("#links").hidden = Boolean(embedded);
  if (embedded) setStatus("", "report");
  else poll();
  show();
})();

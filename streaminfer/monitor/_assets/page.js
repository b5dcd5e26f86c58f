// The page as a whole, and its questions to the server.
const MOST_NOTICES = 4;
// An alarm's further terms have their sizes in a tooltip.
const MOST_SIZES = 4;
// The answer of /status.
let status = null;

function showCounts() {
  const tiles = [["rows", group.monitor ? "Labelled rows" : "Rows", count(group.n)], ["skipped", "Skipped", count(group.skipped)]];
  if (group.effective_n !== group.n) tiles.push(["effective", "Effective rows", count(group.effective_n)]);
  if (group.event_time !== null) tiles.push(["event-time", "Newest event, UTC", moment(group.event_time, 1)]);
  const rate = `${group.monitor ? "Predictions" : "Rows"} a second${group.name === null ? "" : ", all groups"}`;
  if (status?.rate != null) tiles.push(["rate", rate, compact(status.rate)]);
  if (group.alarms.length) tiles.push(["alarm-count", "Alarms", group.alarms.length < 100 ? group.alarms.length : "100+"]);
  tiles.push(["warning-count", "Warnings", count(group.warnings.length)]);
  showTiles("#tiles", tiles);
}

function showList(id, items) {
  find(id).hidden = !items.length;
  find(`${id} > ul`).replaceChildren(...items.slice(0, MOST_NOTICES));
  find(`${id} details`).hidden = items.length <= MOST_NOTICES;
  find(`${id} summary`).textContent = `${count(items.length - MOST_NOTICES)} more`;
  find(`${id} details ul`).replaceChildren(...items.slice(MOST_NOTICES));
}

function showNotices() {
  const unit = group.monitor ? "Prediction" : "Row";
  showList("#alarms", [...group.alarms].reverse().map((alarm) => {
    const moves = alarm.terms.flatMap((term, k) => [k ? ", " : "", k < MOST_SIZES
      ? element("span", "", element("b", "", term), ` by ${alarm.moves[k]}`)
      : Object.assign(element("span", "", term), { title: `by ${alarm.moves[k]}` })]);
    const [raised, start] = alarm.time === null
      ? [`${unit} ${count(alarm.row)}`, `${unit.toLowerCase()} ${count(alarm.start)}`]
      : [`${moment(alarm.time, 1)} UTC`, moment(alarm.start_time, 1)];
    return element("li", "", element("span", "flag alarm", raised), ` A change from about ${start} moved `,
      ...(moves.length ? moves : [group.monitor ? "the metrics" : "the coefficients"]), ".");
  }));
  showList("#warnings", group.warnings.map((warning) => element("li", "", flag(warning.code), ` ${warning.message}`)));
}

function show() {
  if (!group) {
    find("#title").textContent = embedded ? "No rows" : "Waiting for the first rows";
    return;
  }
  document.title = `${group.title} · streaminfer`;
  find("#title").textContent = group.title;
  find("#facts").textContent = group.facts.filter((fact) => !group.notes.includes(fact)).join(" · ");
  find("#uncharted").hidden = Boolean(group.charts) || !embedded?.groups.some((one) => one.rows?.length > 1);
  for (const part of [showOverview, showCounts, showNotices, showMonitor, showTerms, showHistory]) part();
}

function setStatus(className, text) {
  Object.assign(find("#status"), { className, textContent: text });
}

function showStatus() {
  const silence = duration(status.seconds_since_last_row);
  const updated = status.time ? `, updated ${new Date(1000 * status.time).toLocaleTimeString()}` : "";
  setStatus(status.quiet ? "lost" : "live", status.quiet ? `quiet for ${silence}` : `live${updated}`);
  find("#quiet").hidden = !status.quiet;
  find("#quiet p").textContent = status.last_row === null
    ? `No row has come in the ${silence} since the start.`
    : `No row has come for ${silence}, since ${new Date(1000 * status.last_row).toLocaleString()}. The results are as they were then.`;
  if (group) showCounts();
}

// By route, the tag of the answer that is on the page.
const tags = {};

// The route's answer and its tag, or null if the page has it already.
async function ask(route, query = {}) {
  const headers = tags[route] ? { "If-None-Match": tags[route] } : {};
  const response = await fetch(`${route}?${new URLSearchParams(query)}`, { headers, signal: AbortSignal.timeout(15000) });
  if (response.status === 304) return null;
  if (!response.ok) throw new Error(response.statusText);
  const answer = await response.json();
  tags[route] = response.headers.get("ETag");
  return answer;
}

let comparedTerm = null;

async function askAll() {
  let [lines, view] = [null, null];
  try {
    status = await ask("status");
    if (group?.name !== null) lines = await ask("overview", comparedTerm === null ? {} : { term: comparedTerm });
    overview = lines ?? overview;
    view = await ask("view", { group: wantedGroup() ?? "", alone: "" });
  } catch {
    setStatus("lost", "not connected: showing the last result");
    find("#quiet").hidden = true;
    return;
  }
  if (view) group = view.groups[0] ?? null;
  if (view) show();
  else if (lines && group) showOverview();
  showStatus();
}

// Questions take turns, so that a slow answer cannot replace a newer one.
let asking = Promise.resolve();

function refresh() {
  if (!embedded) return (asking = asking.then(askAll, askAll));
  const name = wantedGroup();
  group = embedded.groups.find((one) => one.name === name) ?? null;
  return show();
}

// A line that is replaced while a button is down would lose its click.
let pressed = -Infinity;
addEventListener("pointerdown", () => { pressed = performance.now(); });

async function poll() {
  try {
    if ((!document.hidden || !group) && performance.now() - pressed > 500) await refresh();
  } finally {
    setTimeout(poll, 1000);
  }
}

find("#group").addEventListener("change", ({ target }) => {
  history.replaceState(null, "", addressOf(target.value));
  refresh();
});
addEventListener("hashchange", refresh);
find("#compared").addEventListener("change", ({ target }) => {
  comparedTerm = overview.term = target.value;
  if (embedded) compareInReport(target.value);
  refresh();
});
for (const select of document.querySelectorAll(".axis")) {
  select.addEventListener("change", () => {
    chosenAxis = select.value;
    show();
  });
}
find("#filter").addEventListener("input", show);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", show);
find("#links").hidden = Boolean(embedded);
if (embedded) {
  setStatus("", "report");
  refresh();
} else {
  show();
  poll();
}

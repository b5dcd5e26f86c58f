// The overview of the groups: a page of them at a time, the troubled ones first.
const GROUPS_A_PAGE = 10;
const labelOf = (line) => line.label ?? line.name;
// The data of monitor/_overview.py.
let overview = embedded?.overview ?? null;
let firstGroup = 0;

const estimateOr = (line, absent) => line.row?.values[1] ?? absent;
const ORDERS = {
  trouble: (a, b) => a.rank - b.rank,
  name: () => 0,
  rows: (a, b) => b.n - a.n,
  lowest: (a, b) => estimateOr(a, Infinity) - estimateOr(b, Infinity) || 0,
  highest: (a, b) => estimateOr(b, -Infinity) - estimateOr(a, -Infinity) || 0,
};

// A report has no server to ask, but holds every group's terms.
function compareInReport(term) {
  overview.term = term;
  overview.groups.forEach((line, k) => { line.row = embedded.groups[k].terms.find((row) => row.term === term); });
}

// Holds every estimate, and the intervals but for the far ends of those much wider than the rest.
function sharedScale(rows) {
  const known = rows.filter((row) => row.values[1] !== null);
  const widths = known.filter((row) => !row.values.includes(null)).map(({ values }) => values[2] - values[0]).sort((a, b) => a - b);
  const estimates = known.map((row) => row.values[1]);
  const [least, most] = [Math.min(...estimates), Math.max(...estimates)];
  const room = Math.max(most - least, 2 * (widths[Math.floor(widths.length / 2)] ?? 0));
  const values = known.flatMap((row) => row.values).filter((value) => value !== null);
  return [Math.max(Math.min(...values), least - room), Math.min(Math.max(...values), most + room)];
}

function summaryOfGroups(lines) {
  const having = (test) => lines.filter((line) => test(line.flags)).length;
  const parts = [
    [having((codes) => codes.includes("alarm")), "with an alarm"],
    [having((codes) => codes.includes("quiet")), "quiet"],
    [having((codes) => codes.some((code) => !["alarm", "quiet"].includes(code))), "with warnings of their own"],
  ].filter(([n]) => n).map(([n, what]) => `${count(n)} ${what}`);
  const rows = lines.reduce((sum, line) => sum + line.n, 0);
  const others = overview.ungrouped ? `, and ${count(overview.ungrouped)} that are in no group` : "";
  const strays = overview.waiting_labels ? ` Of those, labels that wait for their prediction: ${count(overview.waiting_labels)}.` : "";
  const shared = overview.shared.length ? ` Warnings that all groups have: ${overview.shared.join(", ")}.` : "";
  return `${count(rows)} rows in all${others}.${strays}${shared} ${parts.length ? `Groups: ${parts.join(", ")}.` : "No group has an alarm or a warning of its own."}`;
}

function showOverview() {
  const all = overview?.groups ?? [];
  find("#across").hidden = all.length < 2;
  find("#choose-group").hidden = !all.length;
  if (!all.length) return;
  find("#choose-group span").textContent = overview.by ?? "Group";
  offer(find("#group"), all.map((line) => [labelOf(line) + (line.flags.includes("alarm") ? " (alarm)" : ""), line.name]), group.name);
  offer(find("#compared"), overview.terms.map((term) => [term, term]), overview.term);
  find("#compared").parentNode.hidden = !overview.terms.length;
  find("#across h2").textContent = `${count(all.length)} groups${overview.by ? ` by ${overview.by}` : ""}`;
  find("#across .summary").textContent = summaryOfGroups(all);

  const sought = find("#find-group").value.toLowerCase();
  find("#find-group").hidden = all.length <= GROUPS_A_PAGE && !sought;
  const found = all.filter((line) => labelOf(line).toLowerCase().includes(sought) || line.flags.includes(sought));
  found.sort(ORDERS[find("#order").value]);
  if (firstGroup >= found.length) firstGroup = 0;
  const lines = found.slice(firstGroup, firstGroup + GROUPS_A_PAGE);
  const [low, high] = sharedScale(lines.map((line) => line.row).filter(Boolean));
  // Zero is no landmark for a metric such as the AUC, which has no p-value.
  const zero = lines.some((line) => line.row?.p_value);
  showTable("#across table", ["Group", "", "Estimate", group.interval, "Rows"], lines.map((line) => {
    const link = Object.assign(element("a", "name", labelOf(line)), { href: addressOf(line.name) });
    link.addEventListener("click", () => find("#choose-group").scrollIntoView({ behavior: "smooth" }));
    const rows = element("td", "last", count(line.n), element("span", "narrow", " rows"));
    if (line.time != null) rows.title = `The newest is from ${moment(line.time)} UTC`;
    const tr = forestLine([link, ...line.flags.map(flag)], line.row ?? { estimate: "", interval: "no estimate" },
      line.row ? mark(line.row, low, high, zero) : "", rows);
    tr.classList.toggle("chosen", line.name === group.name);
    return tr;
  }));
  find("#pages").hidden = found.length <= GROUPS_A_PAGE;
  find("#pages span").textContent = `${count(firstGroup + 1)} to ${count(firstGroup + lines.length)} of ${count(found.length)}`;
  find("#earlier").disabled = !firstGroup;
  find("#later").disabled = firstGroup + GROUPS_A_PAGE >= found.length;
  const line = zero && low <= 0 && high >= 0 ? " The upright line is zero." : "";
  find("#across .note").textContent = !lines.length ? "No group matches."
    : `These groups share one scale.${line} Each interval, alarm and warning holds for its own group: among many, some are due to chance.`;
}

// The chosen group is in the address, so that it can be linked to.
const addressOf = (name) => `#${new URLSearchParams({ group: name })}`;

function wantedGroup() {
  const [lines, asked] = [overview?.groups ?? [], new URLSearchParams(location.hash.slice(1)).get("group")];
  const named = (name) => lines.find((line) => line.name === name);
  return (named(asked) ?? named(group?.name) ?? lines.find((line) => line.rank === 0))?.name ?? null;
}

for (const [id, event, first] of [
  ["#find-group", "input", () => 0],
  ["#order", "change", () => 0],
  ["#earlier", "click", () => Math.max(0, firstGroup - GROUPS_A_PAGE)],
  ["#later", "click", () => firstGroup + GROUPS_A_PAGE],
]) {
  find(id).addEventListener(event, () => {
    firstGroup = first();
    showOverview();
  });
}

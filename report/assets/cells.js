// The table of cells, and the dialog that shows one of them.

const PAGE = 25;
data.cells.forEach((cell, rank) => (cell.rank = rank));
const view = { rows: data.cells, limit: PAGE, column: null, direction: 1, open: null };

const isStatus = (finding) => finding === data.findings.length - 1;
function tags(cell) {
  if (!cell.findings.length) return [html("span", { class: "tag good" }, "ok")];
  return cell.findings.map((finding) => {
    const { title, grave } = data.findings[finding];
    return html("span", { class: `tag ${grave ? "bad" : "check"}` }, isStatus(finding) ? cell.status : title);
  });
}
const keyOf = (cell) =>
  ["gain", "phase"].reduce((key, n) => (cell[n] == null ? key : `${key}, ${n} ${cell[n]}`), cell.id);

const numeric = (title, name, format = number) => ({
  title, value: (cell) => cell[name], show: (cell) => (cell[name] == null ? "–" : format(cell[name])),
});
const COLUMNS = [
  {
    title: "Cell", style: "text", rising: true, value: (cell) => BigInt(cell.id),
    show: (cell) => html("button", { type: "button", "aria-label": `Open cell ${keyOf(cell)}` }, cell.id),
  },
  { ...numeric("Gain", "gain", String), rising: true },
  { ...numeric("Phase", "phase", String), rising: true },
  { ...numeric("Group", "group", String), style: "text name", rising: true },
  {
    title: "Findings", style: "text wrap", rising: true, value: (cell) => cell.rank, show: tags,
  },
  { ...numeric("Model", "terms", (terms) => terms.replaceAll(",", ", ")), style: "text", rising: true },
  numeric("Events used", "n_used", count),
  numeric("Owed to peers, %", "peer_share", (share) => (100 * share).toFixed(0)),
  numeric("Median Q² before", "median_before"),
  numeric("Median Q² after", "median_after"),
  numeric("Outliers, %", "outliers", (value) => value.toFixed(2)),
  numeric("Ψ, % of peak", "size"),
  numeric("Ψ / error", "significance"),
].filter((column) => data.cells.some((cell) => column.value(cell) != null));

/** Return the id that a search spells, in decimal, or null. */
function idIn(query) {
  return /^(-?\d+|0x[0-9a-f]+)$/.test(query) ? String(BigInt(query)) : null;
}

function compare(a, b) {
  const [x, y] = [view.column.value(a), view.column.value(b)];
  if (x == null || y == null) return (x == null) - (y == null);
  return view.direction * ((x > y) - (x < y));
}

function updateTable() {
  const query = $("#search").value.trim().toLowerCase();
  const id = idIn(query);
  const exact = data.cells.filter((cell) => cell.id === id);
  view.rows = exact.length ? exact : data.cells.filter((cell) => cell.words.includes(query));
  if (view.column) view.rows.sort(compare);

  $("#table tbody").replaceChildren(...view.rows.slice(0, view.limit).map((cell) => {
    const row = html("tr", {}, COLUMNS.map((c) => html("td", { class: c.style ?? "" }, c.show(cell))));
    row.onclick = () => openCell(cell);
    return row;
  }));
  const partial = data.cells.length < data.total;
  const flagged = data.cells.filter((cell) => cell.findings.length).length;
  $("#shown").textContent =
    (query ? `${counted(view.rows.length, "cell")} found. ` : "") +
    `This page holds ${partial ? `${count(data.cells.length)} of the` : "all"} ${counted(data.total, "cell")}` +
    (flagged < data.flagged ? `, and ${count(flagged)} of the ${count(data.flagged)} that need a look.` : ".");
  $("#more").hidden = view.rows.length <= view.limit;
  $("#elsewhere").hidden = !partial;
  $("#elsewhere").replaceChildren(
    id == null ? "To see any other cell: " : `To see every gain and phase of cell ${id}: `,
    html("code", {}, `ofcal report DIR --cell ${id ?? "ID"} --overwrite`),
  );
}

function search(query) {
  $("#search").value = query;
  view.limit = PAGE;
  updateTable();
}

/** Open the worst row of an id or, if the page has none, say how to get it. */
function goToCell(id) {
  const cell = data.cells.find((candidate) => candidate.id === id);
  if (cell) return openCell(cell);
  search(id);
  $("#search").focus();
  $("#cells").scrollIntoView();
}

/** Values by sample. The uneven bins of a long record stand at their `times`. */
function sampleChart(times, title, label, series, alsoShow = []) {
  series = series.filter((s) => s.y).map((s) => ({ dots: true, x: times ?? s.y.map((_, i) => i), ...s }));
  if (!series.length) return null;
  const reach = (s) => s.y.flatMap((v, i) => [v - (s.errors?.[i] ?? 0), v + (s.errors?.[i] ?? 0)]);
  return chart({
    title, series, height: 200,
    x: times ? timeAxis(times) : { label: "Sample", range: [-0.4, series[0].y.length - 0.6], whole: true },
    y: { label, range: padded([...series.flatMap(reach), ...alsoShow]) },
  });
}

function sampleTable(cell) {
  const titles = { sample_times: "Time", input: "Input g", shape: "Shape", psi: "Ψ", psi_error: "Error", ofc_a: "a", ofc_b: "b", ofc_c: "c" };
  const names = Object.keys(titles).filter((name) => cell[name]);
  if (!names.length) return null;
  const value = (name, i) => html("td", {}, number(cell[name][i], name === "psi_error" ? 2 : 5));
  return html("div", { class: "scroll" }, html("table", { class: "list" },
    html("thead", {}, html("tr", {}, ["Sample", ...names.map((n) => titles[n])].map((t) => html("th", {}, t)))),
    html("tbody", {}, cell[names[0]].map((_, i) =>
      html("tr", {}, html("td", {}, String(i)), names.map((name) => value(name, i))))),
  ));
}

function facts(cell) {
  const error = cell.time_offset_error == null ? "" : ` ± ${number(cell.time_offset_error, 2)}`;
  const offset = cell.time_offset == null ? null : number(cell.time_offset) + error;
  const entries = [
    ["Group", cell.group],
    ["Model", cell.terms?.replaceAll(",", ", ")],
    ["Would help", cell.suggested_model ? `--model ${cell.suggested_model}` : null],
    ["Events: seen, selected, used", [cell.n_events, cell.n_selected, cell.n_used].map(count).join(" · ")],
    ["Owed to its peers", cell.peer_share == null ? null : `${(100 * cell.peer_share).toFixed(0)}% of what is known of its shape`],
    ["Pedestal", cell.pedestal == null ? null : number(cell.pedestal, 5)],
    ["Noise σ", cell.set_up ? null : cell.sigma && number(cell.sigma)],
    ["Amplitude noise", cell.amplitude_noise && number(cell.amplitude_noise)],
    ["Time offset", offset],
    ["Q² cut", cell.q2_cut && number(cell.q2_cut)],
    ["Amplitude scale", cell.amplitude_scale && number(cell.amplitude_scale, 5)],
    ...(cell.set_up ?? []),
  ].filter(([, value]) => value != null);
  return html("dl", {}, entries.map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value))));
}

function openCell(cell) {
  const corrected = ["ok", "pooled"].includes(cell.status);
  const times = cell.set_up && cell.sample_times;
  const percent = (values) => values?.map((value) => 100 * value);
  view.open = view.rows.indexOf(cell);
  $("#previous").disabled = view.open <= 0;
  $("#next").disabled = view.open < 0 || view.open === view.rows.length - 1;
  $("#cell-title").textContent = `Cell ${keyOf(cell)}`;
  $("#cell-body").replaceChildren(html("div", {},
    html("p", {}, tags(cell), cell.reason),
    advice(cell),
    facts(cell),
    html("div", { class: "halves" },
      drawnCharts(cell),
      modelCharts(cell),
      sampleChart(times, "Pulse shape", "Height", [
        { y: cell.input, tone: "before", name: "input" },
        { y: corrected && cell.shape, tone: "after", name: "corrected" },
      ], [0]),
      sampleChart(times, "Correction Ψ, with errors", "100 Ψ", [
        { y: corrected && percent(cell.psi), errors: percent(cell.psi_error), tone: "after", joined: false },
      ], [0]),
      qualityCharts(cell, 200),
      sampleChart(times, "Amplitude OFCs", "Weight", [
        { y: cell.ofc_a, tone: "after", name: "a" },
        { y: cell.ofc_c, tone: "third", name: "c (pedestal)" },
      ], [0]),
      sampleChart(times, "Time OFCs", "Weight", [{ y: cell.ofc_b, tone: "after", name: "b" }], [0]),
    ),
    sampleTable(cell),
  ));
  const opening = !$("#cell").open;
  if (opening) $("#cell").showModal();
  if (opening || document.activeElement.disabled || !$("#cell").contains(document.activeElement)) $("#close").focus();
}

function sortBy(column, header) {
  view.direction = view.column === column ? -view.direction : column.rising ? 1 : -1;
  view.column = column;
  $("#table [aria-sort]")?.removeAttribute("aria-sort");
  header.setAttribute("aria-sort", view.direction > 0 ? "ascending" : "descending");
  updateTable();
}

function showCells() {
  data.cells.forEach((cell) => {
    const findings = cell.findings.map((finding) => data.findings[finding].title);
    const words = [keyOf(cell), cell.group, cell.status, cell.reason, cell.terms, ...findings];
    cell.words = words.join("\n").toLowerCase();
  });
  $("#table thead").append(html("tr", {}, COLUMNS.map((column) => {
    const button = html("button", { type: "button" }, column.title);
    const header = html("th", { scope: "col", class: column.style ?? "" }, button);
    button.onclick = () => sortBy(column, header);
    return header;
  })));
  $("#search").oninput = () => search($("#search").value);
  $("#more").onclick = () => {
    view.limit += 4 * PAGE;
    updateTable();
  };
  for (const link of document.querySelectorAll("[data-finding]")) {
    link.onclick = () => search(link.textContent);
  }
  $("#previous").onclick = () => openCell(view.rows[view.open - 1]);
  $("#next").onclick = () => openCell(view.rows[view.open + 1]);
  $("#close").onclick = () => $("#cell").close();
  document.onkeydown = (event) => {
    if (event.defaultPrevented || event.altKey || event.ctrlKey || event.metaKey) return;
    if ($("#cell").open) {
      ({ ArrowLeft: $("#previous"), ArrowRight: $("#next") })[event.key]?.click();
    } else if (event.key === "/" && event.target !== $("#search")) {
      event.preventDefault();
      $("#search").focus();
    }
  };
  updateTable();
  const chosen = data.cells.find((cell) => cell.row === data.chosen[0]);
  if (chosen) openCell(chosen);
}

// The pictures of one cell's drawn records: what passes, what is rejected, and why.

const lineOf = (x, y, xs, ys) =>
  ys.map((value, i) => (value == null ? "" : `${ys[i - 1] == null ? "M" : "L"}${x(xs[i])},${y(value)}`)).join("");

function recordsChart(drawn, passed) {
  const [tone, word] = passed ? ["after", "Passed"] : ["before", "Rejected"];
  const records = drawn.records.filter((record) => record.passed === passed);
  const total = drawn.passed.filter((flag) => Boolean(flag) === passed).length;
  const [times, heights] = drawn.template;
  const paths = (x, y) => records.map((record) =>
    svg("path", { class: `line record ${tone}`, d: lineOf(x, y, record.times, record.heights) }));
  return chart({
    title: `${word} records`, height: 220, under: paths,
    series: [
      { x: [], y: [], tone, name: total ? `${records.length} of the ${count(total)}` : "none" },
      { x: times, y: heights, tone: "model", name: "template" },
    ],
    x: drawn.bySample ? { label: "Sample", range: padded(times, 0.02), whole: true } : timeAxis(times),
    y: { label: "Height / amplitude", range: drawn.heightRange },
  });
}

function cutChart(drawn, range) {
  const q2 = [...drawn.q2, ...drawn.cut[1]].filter((value) => value > 0);
  const [low, high] = q2.length ? [Math.min(...q2), Math.max(...q2)] : [1, 10];
  const points = (passed) => drawn.q2.map((value, i) =>
    (Boolean(drawn.passed[i]) === passed && value > 0 && drawn.amplitude[i] != null ? value : null));
  const cloud = { x: drawn.amplitude, dots: true, joined: false };
  const band = (x, y, from, to) => svg("rect", {
    class: "area bad", x: x(from), width: Math.max(0, x(to) - x(from)), y: y(3 * high), height: y(low / 3) - y(3 * high),
  });
  const doubted = drawn.notVouched.map(([from, to]) => [from ?? range[0], to ?? range[1]]);
  return chart({
    title: "Q² against amplitude", height: 220,
    under: (x, y) => doubted.map(([from, to]) => band(x, y, from, to)),
    series: [
      { ...cloud, y: points(true), tone: "after cloud", name: "passed" },
      { ...cloud, y: points(false), tone: "before cloud", name: "rejected" },
      { x: drawn.cut[0], y: drawn.cut[1], tone: "model", name: drawn.cut[1][0] && "cut" },
      { x: [], y: [], tone: "bad band", name: doubted.length && "not vouched for" },
    ],
    x: { label: "Amplitude", range, spacing: 70 },
    y: { label: "Q²", kind: "log", range: [low / 1.5, 1.5 * high] },
  });
}

function spectrumChart({ edges, before, after }, range) {
  const most = Math.max(...before);
  const peaked = most > 8 * sum(before) / before.length;
  const share = number((100 * sum(after)) / sum(before));
  return chart({
    title: "Spectrum", height: 220,
    series: [
      { edges, y: before, tone: "before", name: "before the cut" },
      { edges, y: after, tone: "after", name: `after it: ${share}%` },
    ],
    x: { label: "Amplitude", range, spacing: 70 },
    y: { label: "Records", ...(peaked ? { kind: "log", range: [0.6, 1.6 * most] } : { range: [0, 1.1 * most], whole: true }) },
  });
}

function drawnCharts(cell) {
  const { drawn } = cell;
  if (!drawn) return [];
  const range = padded(drawn.spectrum.edges, 0.03);
  return [
    recordsChart(drawn, true), recordsChart(drawn, false),
    cutChart(drawn, range), spectrumChart(drawn.spectrum, range),
  ];
}

/** Say what each of a cell's findings likely means, and what to do. */
function advice(cell) {
  const findings = cell.findings.filter((finding) => !isStatus(finding)).map((finding) => data.findings[finding]);
  return findings.map(({ title, cause, remedy }) => html("p", { class: "advice" }, html("b", {}, `${title}. `), `${cause} ${remedy}`));
}

/** A result of a few cells opens on these pictures. */
function showPulses() {
  for (const cell of data.cells.filter((candidate) => candidate.drawn)) {
    const details = html("button", { type: "button" }, "Shape, OFCs and more");
    details.onclick = () => openCell(cell);
    $("#pulses").append(
      html("div", { class: "heading" }, html("h3", {}, `Cell ${keyOf(cell)} `, tags(cell)), details),
      ...advice(cell),
      html("div", { class: "halves" }, drawnCharts(cell)),
    );
  }
}

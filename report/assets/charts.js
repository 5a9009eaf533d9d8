// SVG charts that are drawn at the width they have, so that text keeps its size on a phone.

const MARGIN = { left: 58, right: 20, top: 10, bottom: 40 };
const TRANSFORMS = { linear: (v) => v, log: Math.log10, log1p: Math.log1p };

function linearTicks(low, high, most, whole) {
  const rough = Math.max((high - low) / most, whole ? 1 : 0);
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((factor) => factor * unit >= rough * 0.999);
  const first = Math.ceil(low / step - 1e-9);
  const length = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length }, (_, i) => Number(((first + i) * step).toPrecision(12)));
}

function logTicks(low, high, most) {
  const decades = linearTicks(Math.floor(Math.log10(low)), Math.log10(high), 1e3, true);
  const within = (factors) =>
    decades
      .flatMap((decade) => factors.map((factor) => Number(`${factor}e${decade}`)))
      .filter((value) => value >= low && value <= high);
  for (const factors of [[1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3]]) {
    if (within(factors).length <= most) return within(factors);
  }
  const stride = Math.ceil(within([1]).length / most);
  return within([1]).filter((value) => Math.round(Math.log10(value)) % stride === 0);
}

function tickLabel(value, logarithmic) {
  const exponent = Math.floor(Math.log10(Math.abs(value)) + 1e-9);
  if (value === 0 || (exponent > (logarithmic ? -3 : -5) && exponent < (logarithmic ? 4 : 5))) {
    return String(value).replace("-", "−");
  }
  const power = [...String(exponent)].map((c) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[c] ?? "⁻").join("");
  const mantissa = Number((value / 10 ** exponent).toPrecision(6));
  return `${mantissa === 1 ? "" : `${mantissa}·`}10${power}`.replace("-", "−");
}

/** Turn {range, kind, whole, ticks} into a function from values to pixels, with its ticks. */
function scale(axis, from, to, spacing) {
  const { kind = "linear", range: [low, high] } = axis;
  const f = TRANSFORMS[kind];
  const place = (value) => {
    const share = (f(value) - f(low)) / (f(high) - f(low));
    return Math.round(10 * (from + (to - from) * Math.max(-1, Math.min(2, share)))) / 10;
  };
  const most = Math.max(2, Math.floor(Math.abs(to - from) / spacing));
  let values = kind === "linear" ? linearTicks(low, high, most, axis.whole) : [];
  if (kind === "log") values = logTicks(low, high, most);
  if (kind === "log1p") values = [0, ...logTicks(1, high, most)];
  place.ticks = axis.ticks?.(most) ?? values.map((v) => [v, tickLabel(v, kind !== "linear")]);
  return place;
}

/** Return a range with a little room around these values. */
function padded(values, share = 0.08) {
  const known = values.filter(Number.isFinite);
  if (known.every((value) => value === 0)) return [0, 1];
  const low = known.reduce((a, b) => Math.min(a, b));
  const high = known.reduce((a, b) => Math.max(a, b));
  const room = (high - low || Math.abs(high) || 1) * share;
  return [low === 0 ? 0 : low - room, high + room];
}

function axes(x, y, spec, width, height) {
  const [left, right, bottom] = [MARGIN.left, width - MARGIN.right, height - MARGIN.bottom];
  const text = (words, attributes) => svg("text", { "text-anchor": "middle", ...attributes }, words);
  return [
    ...y.ticks.flatMap(([value, label]) => [
      svg("path", { class: "grid", d: `M${left},${y(value)}H${right}` }),
      text(label, { x: left - 6, y: y(value) + 4, "text-anchor": "end" }),
    ]),
    ...x.ticks.flatMap(([value, label]) => [
      svg("path", { class: "axis", d: `M${x(value)},${bottom}v4` }),
      text(label, { x: Math.min(x(value), width - 3.4 * label.length), y: bottom + 17 }),
    ]),
    svg("path", { class: "axis", d: `M${left},${bottom}H${right}` }),
    text(spec.x.label, { x: (left + right) / 2, y: height - 5 }),
    text(spec.y.label, { transform: `translate(11,${(MARGIN.top + bottom) / 2}) rotate(-90)` }),
  ];
}

function steps({ edges, y: values, tone }, x, y, floor) {
  const level = (value) => (value > 0 ? y(value) : floor + 2);
  const path = values.map((value, i) => `V${level(value)}H${x(edges[i + 1])}`).join("");
  const d = `M${x(edges[0])},${floor + 2}${path}V${floor + 2}`;
  return [svg("path", { class: `area ${tone}`, d }), svg("path", { class: `line ${tone}`, d })];
}

function line({ x: xs, y: values, errors, dots, joined = true, tone }, x, y) {
  const known = values.flatMap((value, i) => (value == null ? [] : [i]));
  const point = (i) => `${values[i - 1] == null || !joined ? "M" : "L"}${x(xs[i])},${y(values[i])}`;
  const bar = (i) =>
    `M${x(xs[i]) - 4},${y(values[i] - errors[i])}h8h-4V${y(values[i] + errors[i])}h-4h8`;
  const d = known.map(point).join("") + (errors ? known.map(bar).join("") : "");
  const r = xs.length > 24 ? 1.8 : 3;
  const dot = (i) => svg("circle", { class: `dot ${tone}`, cx: x(xs[i]), cy: y(values[i]), r });
  return [svg("path", { class: `line ${tone}`, d }), ...(dots ? known.map(dot) : [])];
}

/**
 * Return a figure. `spec` has a title, the axes x and y, and `series` that are histograms (with
 * edges) or lines; `draw(x, y)` and `under(x, y)` may return further marks, to go over and under
 * those. `figure.redraw()` draws it again.
 */
function chart(spec) {
  const { title, series = [], height = 250 } = spec;
  const keys = series.filter((s) => s.name).map((s) => html("span", { class: `key ${s.tone}` }, s.name));
  const canvas = svg("svg", { height, role: "img", "aria-label": title });
  const figure = html("figure", {}, html("figcaption", {}, html("b", {}, title), keys), canvas);
  figure.redraw = () => {
    const width = figure.clientWidth;
    if (!width) return;
    const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
    const x = scale(spec.x, MARGIN.left, right, spec.x.spacing ?? 50);
    const y = scale(spec.y, bottom, MARGIN.top, 30);
    const marks = series.flatMap((s) => (s.edges ? steps : line)(s, x, y, bottom));
    const box = { x: MARGIN.left, y: MARGIN.top, width: right - MARGIN.left, height: bottom - MARGIN.top };
    const clipped = svg("svg", { ...box, viewBox: Object.values(box).join(" ") }, spec.under?.(x, y), marks, spec.draw?.(x, y));
    canvas.setAttribute("viewBox", `0 0 ${width} ${height}`);
    canvas.replaceChildren(...axes(x, y, spec, width, height), clipped);
  };
  new ResizeObserver(figure.redraw).observe(figure);
  return figure;
}

/** Return the core and the tails of two Q² histograms, as densities over the χ² curve. */
function qualityCharts(counts, height) {
  const { edges, curve, core, ndf } = { ...data.quality, ...counts.chi2 };
  const events = sum(counts.after);
  if (!events) return [html("p", { class: "note" }, "No event was selected, so there is no Q².")];
  const series = ["before", "after"].map((when) => {
    const y = edges.slice(1).map((edge, i) => (counts[when][i] ?? 0) / events / (edge - edges[i]));
    return { edges, y, tone: when, name: when };
  });
  const densities = series.flatMap((s) => s.y).filter((value) => value > 0);
  const top = Math.max(...densities, ...curve.y.filter((_, i) => curve.x[i] > 0.2));
  const last = Math.max(...series.map((s) => s.y.findLastIndex((value) => value > 0)));
  const overflow = counts.after[edges.length - 1] ?? 0;
  const beyond = overflow ? ` (after: ${count(overflow)} more beyond ${tickLabel(edges.at(-1), true)})` : "";
  series.push({ ...curve, tone: "model", name: `χ², ndf = ${ndf}` });
  const label = "Probability density";
  return [
    chart({
      title: "Q²: core", series, height,
      x: { label: "Q²", range: [0, core] },
      y: { label, range: [0, 1.08 * top] },
    }),
    chart({
      title: "Q²: tails", series, height,
      x: { label: `Q²${beyond}`, kind: "log1p", range: [0, 1.2 * Math.max(edges[last + 1], core)] },
      y: { label, kind: "log", range: [Math.min(...densities, top / 100) / 3, 2 * top] },
    }),
  ];
}

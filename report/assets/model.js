// The charts of one cell's pulse model.

const timeAxis = (times) => ({
  label: data.timeUnit ? `Time, ${data.timeUnit}` : "Time", range: padded(times, 0.02), spacing: 70,
});

function timeChart(title, label, series) {
  const [times, heights] = ["x", "y"].map((axis) => series.flatMap((s) => s[axis]));
  return chart({
    title, series, height: 220,
    x: timeAxis(times),
    y: { label, range: padded([0, ...heights]) },
  });
}

function modelCharts({ model, drawn }) {
  if (!model) return [];
  const curve = (y, tone, name) => ({ x: model.times, y, tone, name, dots: model.coarse });
  const pulses = model.pulses.map(([x, y], i) => ({
    x, y, tone: "pulse", dots: true, joined: false, name: i ? null : counted(model.pulses.length, "pulse"),
  }));
  const [low, , high] = model.amplitudes.map((amplitude) => `A = ${number(amplitude)}`);
  const peak = Math.max(...model.shape.map(Math.abs));
  const ofPeak = (values) => values.map((value) => (100 * value) / peak);
  const less = (values) => ofPeak(values.map((value, i) => value - model.shape[i]));
  const tones = ["after", "before", "third"];
  const [amplitudes, ratios] = model.q2;
  const wide = amplitudes[0] > 0 && amplitudes.at(-1) > 20 * amplitudes[0];
  const range = wide ? [amplitudes[0] / 1.3, 1.3 * amplitudes.at(-1)] : padded(amplitudes);
  // A cell's drawn records show more than these first two charts, which then give way.
  return [
    drawn ? null : timeChart("Template over its pulses", "Height / amplitude", [...pulses, curve(model.shape, "after", "template")]),
    ratios.length && !drawn ? chart({
      title: "Q² against amplitude", height: 220,
      series: [
        { x: range, y: [1, 1], tone: "model", name: "χ²" },
        { x: amplitudes, y: ratios, tone: "after", dots: true },
      ],
      x: { label: "Amplitude", kind: wide ? "log" : "linear", range, spacing: 70 },
      y: { label: "Median Q² / a χ²’s", range: padded([0, 1.5, ...ratios]) },
    }) : null,
    model.low && timeChart("Shape at low and high amplitude", "Height / amplitude", [
      curve(model.low, "before", low), curve(model.high, "third", high),
    ]),
    model.low && timeChart("Those shapes less the template", "% of peak", [
      curve(less(model.low), "before", low), curve(less(model.high), "third", high),
    ]),
    model.modes.length ? timeChart("Main modes of variation", "1σ, % of peak",
      model.modes.map((mode, i) => curve(ofPeak(mode), tones[i], `mode ${i + 1}`))) : null,
  ];
}

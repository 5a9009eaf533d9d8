// Fill in the sections that the template made.

function distributionChart(title, label, histogram) {
  if (!histogram) return "";
  const { edges, counts } = histogram;
  const most = Math.max(...counts);
  const few = { range: [0, 1.1 * most], whole: true };
  return chart({
    title, height: 210, series: [{ edges, y: counts, tone: "after" }],
    x: { label, kind: "log", range: [edges[0], edges.at(-1)] },
    y: { label: "Cells", ...(most < 20 ? few : { kind: "log", range: [0.6, 1.6 * most] }) },
  });
}

if ($("#pulses")) showPulses();
$("#quality .halves").append(...qualityCharts(data.quality.counts));
$("#corrections .halves")?.append(
  distributionChart("Size", "Largest |Ψ|, % of the peak", data.size),
  distributionChart("Significance", "Largest |Ψ| / error", data.significance),
);
if (data.trends) showTrends(data.trends);
if (data.map) showMap(data.map);
showCells();

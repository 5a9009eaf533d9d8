// A watch folder: the figures of each window, and the cells that drifted.

function windowAxis(labels) {
  const oneDay = labels.every((label) => label.slice(0, 10) === labels[0].slice(0, 10));
  const runs = labels[0].startsWith("run");
  const wholeMinutes = labels.every((label) => label.endsWith(":00"));
  const short = (label) => (runs ? label.slice(4) : label.slice(oneDay ? 11 : 5, wholeMinutes ? 16 : 19));
  return {
    label: runs ? "Run" : `Start of the window, ${oneDay ? `${labels[0].slice(0, 10)} ` : ""}UTC`,
    range: [-0.5, labels.length - 0.5],
    spacing: 20 + 7.5 * short(labels.at(-1)).length,
    ticks: (most) =>
      labels.map((label, i) => [i, short(label)]).filter(([i]) => i % Math.ceil(labels.length / most) === 0),
  };
}

function showTrends(trends) {
  const x = windowAxis(trends.label);
  const positions = trends.label.map((_, i) => i);
  const trend = (title, y, series) => {
    const values = series.flatMap((s) => s.y).filter((value) => value != null);
    if (!values.length) return "";
    const range = y.range ?? padded(y.fromZero ? [0, ...values] : values);
    if (y.whole) range[1] = Math.max(range[1], 1.08);
    const lines = series.map((s) => ({ x: positions, dots: true, tone: "after", ...s }));
    return chart({ title, x, y: { ...y, range }, series: lines, height: 190 });
  };
  const tally = (label) => ({ label, fromZero: true, whole: true });
  $("#trends .thirds").append(
    trend("Cells", tally("Cells"), [
      { y: trends.corrected, name: "corrected", tone: "third" },
      { y: trends.restored, name: "Q² restored" },
    ]),
    trend("Changes", tally("Cells"), [
      { y: trends.status_changed, name: "status", tone: "third" },
      { y: trends.drifted, name: "drifted", tone: "bad" },
    ]),
    trend("Mean Q²", { label: "Median over cells", fromZero: true }, [
      { y: trends.q2_mean_before, name: "before", tone: "before" },
      { y: trends.q2_mean_after, name: "after" },
    ]),
    trend("Rows", tally("Rows"), [
      { y: trends.rows, name: "read", tone: "third" },
      { y: trends.used, name: "used" },
    ]),
    trend("Outliers", { label: "% of selected", fromZero: true }, [{ y: trends.outliers }]),
    trend("Time offset", { label: "Median over cells" }, [{ y: trends.time_offset }]),
  );

  function follow(cell, row) {
    $("#drifted [aria-current]")?.removeAttribute("aria-current");
    row.setAttribute("aria-current", "true");
    const first = cell.heights.find((height) => height != null);
    const y = cell.heights.map((height) => (height == null ? null : 100 * (height - first)));
    const errors = cell.errors.map((error) => 100 * error);
    const range = padded(y.flatMap((value, i) => (value == null ? [] : [value - errors[i], value + errors[i]])));
    const record = data.cells.find((candidate) => keyOf(candidate) === keyOf(cell));
    const open = html("button", { type: "button" }, "Open in the latest window");
    open.onclick = () => openCell(record);
    $("#history").replaceChildren(
      trend(`Cell ${keyOf(cell)}, sample ${cell.sample}`, { label: "100 × change of shape", range }, [{ y, errors }]),
      record ? open : "",
    );
  }

  trends.cells.forEach((cell, i) => {
    const texts = [trends.label[cell.window], number(100 * cell.change), number(cell.significance), count(cell.times)];
    const row = html("tr", {},
      html("td", { class: "text" }, html("button", { type: "button" }, keyOf(cell))),
      texts.map((text) => html("td", {}, text)),
      html("td", { class: "text" }, cell.what));
    row.onclick = () => follow(cell, row);
    $("#drifted tbody").append(row);
    if (i === 0) follow(cell, row);
  });
}

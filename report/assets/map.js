// The map of the cells: in η and φ, or in the order of their keys.

const LEVELS = 24;
const RAMP = [[240, 246, 214], [161, 218, 180], [65, 182, 196], [44, 117, 180], [30, 44, 120]];

function colour(level) {
  const at = (level / (LEVELS - 1)) * (RAMP.length - 1);
  const i = Math.min(Math.floor(at), RAMP.length - 2);
  return `rgb(${RAMP[i].map((c, k) => Math.round(c + (RAMP[i + 1][k] - c) * (at - i)))})`;
}

/** Return the range of the colours. A few extreme bins must not take it all. */
function colourRange(values) {
  const sorted = values.filter((value) => value != null).sort((a, b) => a - b);
  const skipped = Math.floor(sorted.length / 50);
  const [low = 0, high = 0] = [sorted[skipped], sorted.at(-1 - skipped)];
  if (high > low) return [low, high];
  return [low, sorted.at(-1) > low ? sorted.at(-1) : low + 1];
}

function colourKey(values, [low, high]) {
  const stops = Array.from({ length: LEVELS }, (_, level) => colour(level));
  const style = `background:linear-gradient(90deg,${stops})`;
  const beyond = (test, sign) => (values.some((value) => value != null && test(value)) ? sign : "");
  return html("span", { class: "colours" },
    beyond((value) => value < low, "≤ ") + number(low),
    html("span", { style }),
    beyond((value) => value > high, "≥ ") + number(high),
  );
}

function showMap(map) {
  const { eta, phi, labels: [across, up] } = map;
  const bins = map.x.map((_, bin) => bin);
  const middle = (edges, i) => (edges[i] + edges[i + 1]) / 2;
  const layer = () => map.layers[$("#layer").selectedIndex];
  const cursor = svg("path", { class: "cursor" });
  const readout = html("p", { id: "readout", class: "note", role: "status" });
  let scales, current;

  const outline = (bin) => {
    const [x, y, i, j] = [...scales, map.x[bin], map.y[bin]];
    return `M${x(eta[i])},${y(phi[j])}H${x(eta[i + 1])}V${y(phi[j + 1])}H${x(eta[i])}Z`;
  };

  function draw(x, y) {
    scales = [x, y];
    const { name, values } = layer();
    const [low, high] = colourRange(values);
    const paths = new Map();
    for (const bin of bins) {
      const level = Math.max(0, Math.min(1, (values[bin] - low) / (high - low))) * (LEVELS - 1);
      const fill = values[bin] == null ? "#9aa1ab" : colour(Math.round(level));
      paths.set(fill, (paths.get(fill) ?? "") + outline(bin));
    }
    const r = Math.max(2.5, Math.min(5, (x(eta.at(-1)) - x(eta[0])) / eta.length / 2));
    const dot = (bin) =>
      `M${x(middle(eta, map.x[bin])) - r},${y(middle(phi, map.y[bin]))}` +
      `a${r},${r} 0 1 0 ${2 * r},0a${r},${r} 0 1 0 ${-2 * r},0`;
    figure.firstChild.replaceChildren(html("b", {}, name), colourKey(values, [low, high]));
    cursor.setAttribute("d", current == null ? "" : outline(current));
    return [
      ...[...paths].map(([fill, d]) => svg("path", { fill, d, "shape-rendering": "crispEdges" })),
      svg("path", { class: "flag", d: bins.filter((bin) => map.flagged[bin]).map(dot).join("") }),
      cursor,
    ];
  }

  function select(bin) {
    if (bin == null) return;
    current = bin;
    cursor.setAttribute("d", outline(bin));
    readout.textContent =
      `${across} ${number(middle(eta, map.x[bin]))}, ${up} ${number(middle(phi, map.y[bin]))} · ` +
      `${layer().name}: ${number(layer().values[bin])} · ${count(map.flagged[bin])} of ` +
      `${counted(map.cells[bin], "cell")} to look at · worst: cell ${map.worst[bin]}`;
  }

  function under(event) {
    const box = figure.lastChild.getBoundingClientRect();
    const i = eta.findLastIndex((edge) => scales[0](edge) <= event.clientX - box.left);
    const j = phi.findLastIndex((edge) => scales[1](edge) >= event.clientY - box.top);
    return bins.find((bin) => map.x[bin] === i && map.y[bin] === j);
  }

  /** Return the nearest bin in a direction, across any gap in the detector. */
  function towards([dx, dy]) {
    const distance = (bin) => {
      const [i, j] = [map.x[bin] - map.x[current], map.y[bin] - map.y[current]];
      return i * dx + j * dy > 0 ? i * dx + j * dy + 1000 * Math.abs(i * dy + j * dx) : Infinity;
    };
    return bins.reduce((best, bin) => (distance(bin) < distance(best) ? bin : best), current);
  }

  const figure = chart({
    title: "Map of the cells", height: 400, draw,
    x: { label: across, range: [eta[0], eta.at(-1)] },
    y: { label: up, range: [phi[0], phi.at(-1)] },
  });
  figure.tabIndex = 0;
  figure.onpointermove = (event) => select(under(event));
  figure.onclick = (event) => under(event) != null && goToCell(map.worst[under(event)]);
  figure.onkeydown = (event) => {
    const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
    if (step) select(current == null ? 0 : towards(step));
    else if (event.key === "Enter" && current != null) goToCell(map.worst[current]);
    else return;
    event.preventDefault();
  };
  $("#layer").onchange = () => {
    figure.redraw();
    select(current);
  };
  $("#map").append(figure, readout);
}

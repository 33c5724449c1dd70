const slider = document.getElementById("period");
const map = data.map;
const stations = map.stations;
const highestLoad = Math.max(1e-9, ...stations.load_mw.map((loads) => Math.max(...loads)));

for (const layer of map.panels.flatMap((panel) => panel.layers)) {
  layer.percent = Uint8Array.from(atob(layer.percent), (letter) => letter.charCodeAt(0));
}

function percentIn(layer, period) {
  return layer.percent.subarray(period * layer.courses.length, (period + 1) * layer.courses.length);
}

// One trace for each class of loading, and one of invisible points to hover over.
function lineTraces(layer, period) {
  const percent = percentIn(layer, period);
  const traces = layer.classes.map(([from, color, width], rank) => ({
    name: `${layer.title} ${rank + 1 < layer.classes.length ? `${from}–${layer.classes[rank + 1][0]}` : `over ${from}`}%`,
    x: [null], y: [null], mode: "lines", line: { color, width }, hoverinfo: "skip",
  }));
  layer.courses.forEach(([x, y], line) => {
    const trace = traces[layer.classes.findLastIndex(([from]) => percent[line] > from || from === 0)];
    trace.x.push(...x, null);
    trace.y.push(...y, null);
  });
  const named = layer.courses.slice(0, layer.names.length);
  const middle = (along) => (along[(along.length - 1) >> 1] + along[along.length >> 1]) / 2;
  return [...traces, {
    x: named.map(([x]) => middle(x)), y: named.map(([, y]) => middle(y)), mode: "markers", showlegend: false,
    // A transformer has no length, so only a dot can show its overload.
    marker: { size: 9, color: layer.classes.at(-1)[1], opacity: named.map((_, line) => Number(percent[line] > 100)) },
    text: layer.names.map((name, line) => `${name}: ${percent[line]}%${percent[line] === 255 ? " or more" : ""}`),
    hoverinfo: "text",
  }];
}

function stationTraces(panel, period) {
  const [load, tariff, price] = ["load_mw", "tariff", "price"].map((name) => stations[name][period]);
  return stations.operators.map(({ name, colour, own }) => ({
    name, mode: stations.labels ? "markers+text" : "markers", hoverinfo: "text", cliponaxis: false,
    text: stations.labels && own.map((station) => stations.labels[station]), textposition: "bottom center",
    x: own.map((station) => panel.sites[0][station]),
    y: own.map((station) => panel.sites[1][station]),
    marker: {
      color: colour, line: { color: "white", width: 1.5 }, opacity: 0.95,
      size: own.map((station) => 8 + 18 * Math.sqrt(load[station] / highestLoad)),
    },
    hovertext: own.map((station) => `${stations.names[station]}<br>${load[station].toFixed(3)} MW<br>`
      + `tariff ${tariff[station].toFixed(1)}, price ${price[station].toFixed(1)}`),
  }));
}

// A zoom stays when the period changes.
function kept(number, axis) {
  const own = document.getElementById(`map-${number}`).layout?.[axis];
  return own?.autorange === false ? { range: own.range, autorange: false } : {};
}

function showPeriod() {
  const period = Number(slider.value);
  const grid = map.panels.at(-1).layers.at(-1);
  const fullest = percentIn(grid, period).reduce((most, percent) => Math.max(most, percent), 0);
  document.getElementById("when").textContent = map.labels[period];
  document.getElementById("state").textContent = `${map.totals[period]} MW of charging, `
    + `${fullest ? `highest grid loading ${fullest}% of its limit` : "no line has a rating that matters"}, `
    + `lowest voltage ${map.lowest[period]} pu`;
  slider.setAttribute("aria-valuetext", map.labels[period]);
  map.panels.forEach((panel, number) => {
    const sources = {
      name: "ext_grid", x: panel.sources[0], y: panel.sources[1], mode: "markers", hoverinfo: "name",
      marker: { symbol: "square-open", size: 13, color: "#1c2430", line: { width: 2 } },
    };
    const opened = {
      name: "open", mode: "lines", line: { color: "#8a939f", width: 1, dash: "dot" }, hoverinfo: "skip",
      x: panel.opened.flatMap(([x]) => [...x, null]), y: panel.opened.flatMap(([, y]) => [...y, null]),
    };
    // The rings come last, so that nothing hides them.
    const marks = {
      name: "fails or is at risk", x: panel.marks[0], y: panel.marks[1], mode: "markers", hoverinfo: "text",
      hovertext: panel.markNames, cliponaxis: false,
      marker: { symbol: "circle-open", size: 32, color: "#d01515", line: { width: 2.5 } },
    };
    const annotations = panel.markNames.slice(0, 1).map((text) => ({
      text, x: panel.marks[0][0], y: panel.marks[1][0], ax: 0, ay: -42, standoff: 16, arrowhead: 0,
      arrowcolor: "#d01515", bgcolor: "white", bordercolor: "#d01515", font: { color: "#b3261e", size: 13 },
    }));
    const lines = panel.layers.flatMap((layer) => lineTraces(layer, period));
    const traces = [opened, ...lines, sources, ...stationTraces(panel, period), marks];
    Plotly.react(`map-${number}`, traces, {
      ...structuredClone(map.layout), uirevision: 1, hovermode: "closest", annotations,
      dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
      xaxis: { visible: false, ...kept(number, "xaxis") },
      yaxis: { visible: false, scaleanchor: panel.isToScale ? "x" : false, ...kept(number, "yaxis") },
    }, { responsive: true, displayModeBar: false, showTips: false });
  });
}

slider.addEventListener("input", showPeriod);
showPeriod();

// Buttons serve touch and the keyboard, where dragging would only scroll the page.
const MOVES = { in: [0.5, 0, 0], out: [2, 0, 0], left: [1, -1, 0], right: [1, 1, 0], up: [1, 0, 1], down: [1, 0, -1] };
document.querySelectorAll("button[data-move]").forEach((button) => button.addEventListener("click", () => {
  const plot = document.getElementById(`map-${button.dataset.map}`);
  const [factor, ...shifts] = MOVES[button.dataset.move];
  const ranges = ["xaxis", "yaxis"].map((axis, number) => {
    const [low, high] = plot.layout[axis].range;
    const middle = (low + high) / 2 + shifts[number] * (high - low) / 3;
    return [`${axis}.range`, [middle - factor * (high - low) / 2, middle + factor * (high - low) / 2]];
  });
  Plotly.relayout(plot, Object.fromEntries(ranges));
}));

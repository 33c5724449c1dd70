// Draws the map of atlas.py, in the period that the slider shows. Points come as a list of all x and one of all y.
const atlas = data.map;
const stations = atlas.stations;
const slider = document.getElementById("period");
const highestLoadMw = Math.max(1e-9, ...stations.loadMw.map((loads) => Math.max(...loads)));
const INK = "#1c2430";
let isPrinting = false;

function coursesTrace(courses, line, more = {}) {
  const along = (axis) => courses.flatMap((course) => [...course[axis], null]);
  return { x: along(0), y: along(1), mode: "lines", line, hoverinfo: "skip", ...more };
}

function pointsTrace([x, y], marker, hovertext, name) {
  return { x, y, mode: "markers", marker, hovertext, hoverinfo: "text", name };
}

// One trace for each class of loading, and one of points to hover over.
function layerTraces(layer, period) {
  const row = Math.min(period, layer.percent.length - 1); // a layer without a state has one period
  const nLines = layer.courses.length;
  const ranks = layer.ranks.subarray(row * nLines, (row + 1) * nLines);
  const byClass = layer.classes.map(({ name, colour, width }, rank) => (
    coursesTrace(layer.courses.filter((_, line) => ranks[line] === rank), { color: colour, width }, { name })
  ));
  const overloaded = layer.classes.length - 1;
  // A transformer has no length, so only a dot can show its overload.
  const opacity = layer.names.map((_, line) => Number(ranks[line] === overloaded));
  const texts = layer.names.map((name, line) => (ranks[line] ? `${name}: ${layer.percent[row][line]}%` : name));
  const dots = { size: 9, color: layer.classes[overloaded].colour, opacity };
  return [...byClass, pointsTrace(layer.middles, dots, texts, layer.title)];
}

function stationTrace(panel, period) {
  const loadMw = stations.loadMw[period];
  const texts = panel.stationOfSite.map((station) => {
    const lines = [stations.names[station], `${loadMw[station].toFixed(3)} MW`];
    if (stations.hasPrice[station]) {
      const [tariff, price] = [stations.tariff, stations.price].map((table) => table[period][station].toFixed(1));
      lines.push(`tariff ${tariff}, price ${price}`);
    }
    return lines.join("<br>");
  });
  const size = panel.stationOfSite.map((station) => 8 + 14 * Math.sqrt(Math.max(loadMw[station], 0) / highestLoadMw));
  const color = panel.stationOfSite.map((station) => stations.colours[station]);
  const marker = { color, size, line: { color: "white", width: 1.5 }, opacity: 0.95 };
  return pointsTrace(panel.sites, marker, texts, "stations");
}

function markTrace({ name, colour, shape, size_px, points, texts }) {
  return pointsTrace(points, { symbol: `${shape}-open`, size: size_px, color: colour, line: { width: 2 } }, texts, name);
}

// From the bottom to the top, so that nothing hides a mark.
function panelTraces(panel, period) {
  const source = { symbol: "square-open", size: 13, color: INK, line: { width: 2 } };
  return [
    coursesTrace(panel.opened, { color: "#8a939f", width: 1, dash: "dot" }, { name: "open" }),
    coursesTrace(panel.couplers, { color: "#8a939f", width: 1.5 }),
    ...panel.marks.map(({ colour, courses }) => coursesTrace(courses, { color: colour, width: 11 }, { opacity: 0.25 })),
    ...panel.layers.flatMap((layer) => layerTraces(layer, period)),
    ...panel.marks.map(({ colour, newLines }) => (
      coursesTrace(newLines, { color: colour, width: 3, dash: "7px,4px" }, { name: "new lines" })
    )),
    pointsTrace(panel.wallboxes, { size: 5, color: "#58616e" }, "wallbox", "wallboxes"),
    pointsTrace(panel.sources, source, "source", "sources"),
    stationTrace(panel, period),
    ...panel.marks.map(markTrace),
  ];
}

// Each move is a factor on the view's size, and steps to the right and upwards.
const MOVES = { in: [0.5, 0, 0], out: [2, 0, 0], left: [1, -1, 0], right: [1, 1, 0], up: [1, 0, 1], down: [1, 0, -1] };

class Panel {
  constructor(panel, figure) {
    this.panel = panel;
    this.figure = figure;
    this.plot = figure.querySelector(".map");
    this.view = panel.view; // the ranges of x and y, which stay when the period or the size changes
    for (const layer of panel.layers) {
      layer.ranks = Uint8Array.from(atob(layer.ranks), (letter) => letter.charCodeAt(0));
    }
    this.draw();
    this.plot.on("plotly_relayout", () => { // after a zoom by dragging
      this.view = this.shownRanges();
      this.draw();
    });
    // Buttons serve touch and the keyboard, where dragging would only scroll the page.
    for (const button of figure.querySelectorAll("[data-move]")) {
      button.addEventListener("click", () => this.move(...MOVES[button.dataset.move]));
    }
    new ResizeObserver(() => isPrinting || this.draw()).observe(this.plot.parentElement);
  }

  size() {
    const { paperWidth, paperHeight } = this.figure.dataset;
    if (isPrinting) return { width: Number(paperWidth), height: Number(paperHeight) };
    return { width: this.plot.parentElement.clientWidth, height: this.plot.parentElement.clientHeight };
  }

  // Widens the view along one axis, so that a map to scale fills its frame.
  fittedRanges({ width, height }) {
    if (!this.panel.isToScale) return this.view.map((range) => [...range]);
    const lengths = [width, height];
    const unitsPerPixel = Math.max(...this.view.map(([low, high], axis) => (high - low) / lengths[axis]));
    return this.view.map(([low, high], axis) => (
      [-1, 1].map((side) => (low + high + side * unitsPerPixel * lengths[axis]) / 2)
    ));
  }

  shownRanges() {
    return [this.plot.layout.xaxis.range, this.plot.layout.yaxis.range];
  }

  move(factor, ...steps) {
    this.view = this.shownRanges().map(([low, high], axis) => {
      const middle = (low + high) / 2 + (steps[axis] * (high - low)) / 3;
      return [middle - (factor * (high - low)) / 2, middle + (factor * (high - low)) / 2];
    });
    this.draw();
  }

  draw() {
    const size = this.size();
    const [xRange, yRange] = this.fittedRanges(size);
    const layout = {
      ...size,
      margin: { l: 0, r: 0, t: 0, b: 0 },
      showlegend: false,
      hovermode: "closest",
      dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
      xaxis: { visible: false, range: xRange },
      yaxis: { visible: false, range: yRange },
    };
    const config = { displayModeBar: false, showTips: false, doubleClick: false };
    Plotly.react(this.plot, panelTraces(this.panel, Number(slider.value)), layout, config);
    const labels = this.panel.labels.map((label) => ({
      ...label,
      x: (size.width * (label.x - xRange[0])) / (xRange[1] - xRange[0]),
      y: (size.height * (yRange[1] - label.y)) / (yRange[1] - yRange[0]),
    }));
    const fontSize = isPrinting || size.width < 400 ? 10 : 12;
    const nWithoutRoom = drawLabels(this.figure.querySelector(".labels"), labels, size, fontSize);
    this.figure.querySelector(".crowded").textContent = nWithoutRoom ? `Labels without room here: ${nWithoutRoom}.` : "";
  }
}

const figures = document.querySelectorAll(".panel");
const panels = atlas.panels.map((panel, number) => new Panel(panel, figures[number]));

function showPeriod() {
  const period = Number(slider.value);
  document.getElementById("when").textContent = atlas.date + atlas.periods[period];
  document.getElementById("state").textContent = atlas.states[period];
  slider.setAttribute("aria-valuetext", atlas.periods[period]);
  panels.forEach((panel) => panel.draw());
}

showPeriod();
slider.addEventListener("input", showPeriod);
addEventListener("pageshow", showPeriod); // going back, a browser may move the slider without an event
addEventListener("beforeprint", () => {
  isPrinting = true;
  showPeriod();
});
addEventListener("afterprint", () => {
  isPrinting = false;
  showPeriod();
});

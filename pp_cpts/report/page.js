"use strict";
const data = JSON.parse(document.getElementById("data").textContent);

data.charts.forEach((chart, number) => {
  Plotly.newPlot(`chart-${number}`, chart.data, chart.layout, { responsive: true, displayModeBar: false });
});

// On paper every table is open, and each drawing takes the width of the page.
const PAPER_PX = 670;
let closed = [];
addEventListener("beforeprint", () => {
  closed = [...document.querySelectorAll("details:not([open])")];
  closed.forEach((table) => { table.open = true; });
  document.querySelectorAll(".js-plotly-plot").forEach((plot) => Plotly.relayout(plot, { width: PAPER_PX }));
});
addEventListener("afterprint", () => {
  closed.forEach((table) => { table.open = false; });
  document.querySelectorAll(".js-plotly-plot").forEach((plot) => Plotly.relayout(plot, { width: null, autosize: true }));
});

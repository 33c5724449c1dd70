// Draws a page's charts, and prepares them and the tables for printing.
"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const PAPER_WIDTH_PX = 670;
const charts = [...document.querySelectorAll(".chart")];

data.charts.forEach((chart, number) => {
  Plotly.newPlot(charts[number], chart.data, chart.layout, { responsive: true, displayModeBar: false });
});

// On paper every table is open, and each chart takes the width of the page.
let closedTables = [];
addEventListener("beforeprint", () => {
  closedTables = [...document.querySelectorAll("details:not([open])")];
  closedTables.forEach((table) => { table.open = true; });
  charts.forEach((chart) => Plotly.relayout(chart, { width: PAPER_WIDTH_PX }));
});
addEventListener("afterprint", () => {
  closedTables.forEach((table) => { table.open = false; });
  charts.forEach((chart) => Plotly.relayout(chart, { width: null, autosize: true }));
});

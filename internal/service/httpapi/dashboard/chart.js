// A line chart of the recent past.

import {byId, svg} from "./dom.js";
import {spanMs} from "./series.js";

const margin = {left: 56, right: 4, top: 8, bottom: 20};

// drawChart plots points of {at, value}. A null value leaves a gap.
export function drawChart(id, points, format, emptyNote) {
  const chart = byId(id);
  const {width, height} = chart.getBoundingClientRect();
  const runs = unbrokenRuns(points);
  const top = roundUp(Math.max(0, ...runs.flat().map(p => p.value)) || 10);
  const now = points.at(-1)?.at ?? 0;
  const x = at => width - margin.right - (now - at) / spanMs * (width - margin.left - margin.right);
  const y = value => margin.top + (1 - value / top) * (height - margin.top - margin.bottom);
  const label = (x, y, anchor, text) => svg("text", {x, y, "text-anchor": anchor}, text);

  const parts = [0, top / 2, top].flatMap(value => [
    svg("line", {x1: margin.left, x2: x(now), y1: y(value), y2: y(value)}),
    label(margin.left - 8, y(value) + 4, "end", format(value)),
  ]);
  parts.push(
    label(x(now - spanMs), height - 3, "start", `${spanMs / 1000} s ago`),
    label(x(now - spanMs / 2), height - 3, "middle", `${spanMs / 2000} s ago`),
    label(x(now), height - 3, "end", "now"),
  );
  for (const run of runs) {
    const line = "M" + run.map(p => `${x(p.at)},${y(p.value)}`).join("L");
    parts.push(
      svg("path", {class: "area", d: `${line}V${y(0)}H${x(run[0].at)}Z`}),
      svg("path", {class: "curve", d: `${line}h0`}), // h0 makes a lone point a dot
    );
  }
  if (runs.length === 0) parts.push(label(x(now - spanMs / 2), y(top * 0.7), "middle", emptyNote));
  chart.replaceChildren(...parts);
}

function unbrokenRuns(points) {
  const runs = [[]];
  for (const point of points) {
    if (point.value === null) runs.push([]);
    else runs.at(-1).push(point);
  }
  return runs.filter(run => run.length > 0);
}

function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * [1, 2, 3, 4, 6, 8, 10].find(step => step * unit >= value);
}

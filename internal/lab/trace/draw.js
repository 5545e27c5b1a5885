// The diagram. Only what lies in the window of time is drawn.

const GUTTER = 132, MARGIN = 36, TOP = 74, MAX_ARROWS = 5000;
const LANE = Math.max(68, Math.min(96, 400 / nodes.length));
const laneY = node => TOP + node * LANE;

function shape(parent, tag, attributes, text) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  if (text) element.textContent = text;
  return parent.appendChild(element);
}

function explain(element, group) {
  const lines = group.slice(0, 12).map(tooltip);
  if (group.length > lines.length) lines.push(`and ${group.length - lines.length} more`);
  shape(element, "title", {}, lines.join("\n"));
}

// draw returns how many arrows did not fit.
function draw(svg, view) {
  const width = svg.clientWidth, height = laneY(nodes.length - 1) + 44;
  const x = time => GUTTER + MARGIN + (view.axis.place(time) - view.from) / view.span * (width - GUTTER - 2 * MARGIN);
  const inSight = e => x(e.until) >= GUTTER && x(e.at) <= width;

  // A label is left out if another in its row is in the way.
  const taken = new Map();
  const label = (centre, y, text, classes) => {
    const half = text.length * 3.3 + 3, row = taken.get(y) ?? [];
    centre = Math.min(Math.max(centre, GUTTER + half), width - half);
    if (row.some(([left, right]) => centre + half > left && centre - half < right)) return false;
    taken.set(y, [...row, [centre - half, centre + half]]);
    return shape(svg, "text", {x: centre, y, class: `middle halo ${classes}`}, text);
  };

  svg.replaceChildren();
  svg.setAttribute("height", height);
  svg.classList.toggle("stepping", Boolean(view.step));
  const canvas = {svg, width, height, x, label};
  const visible = view.shown.filter(inSight);
  drawTicks(canvas, view.axis.times);
  for (const node of nodes) drawLane(canvas, node, view.rounds[node].filter(inSight), node === view.node);
  const omitted = drawMessages(canvas, visible.filter(isSend), new Set(view.step?.events));
  drawMarks(canvas, visible.filter(e => !isSend(e)));
  if (view.step) shape(svg, "line", {class: "cursor", x1: x(view.step.at), x2: x(view.step.at), y1: 18, y2: height});
  drawNames(canvas);
  return omitted;
}

function drawTicks({svg, width, height, x, label}, times) {
  let free = GUTTER;
  for (const time of times) {
    if (x(time) < free || x(time) > width) continue;
    shape(svg, "line", {class: "tick", x1: x(time), x2: x(time), y1: 18, y2: height});
    label(x(time), 12, clock(time), "faint");
    free = x(time) + 90;
  }
}

function drawLane({svg, width, x, label}, node, rounds, followed) {
  const y = laneY(node);
  for (const {round, at, until} of rounds) {
    const left = Math.max(x(at), GUTTER), right = Math.min(x(until), width);
    const band = shape(svg, "rect", {class: round % 2 ? "round" : "round even", x: left, y: y - 9, width: Math.max(right - left, 2), height: 18});
    shape(band, "title", {}, `round ${round}: the coordinator is node ${(round - 1) % nodes.length}, and only ${round % 2} can be decided`);
    label((left + right) / 2, y + 24, right - left > 56 ? `round ${round}` : `r${round}`, "faint");
  }
  shape(svg, "line", {class: followed ? "lane followed" : "lane", x1: GUTTER, x2: width, y1: y, y2: y});
}

// Votes of one kind that travel together share an arrow, and each kind has its own small offset.
function drawMessages({svg, x, label}, sends, current) {
  const bundles = groupBy(sends, e => [e.type, e.at, e.until, e.node, e.peer, e.kind].join());
  const drawn = bundles.slice(0, MAX_ARROWS);
  for (const bundle of drawn) {
    const [e] = bundle, shift = (VOTES.indexOf(e.kind) - 3) * 1.2;
    const x1 = x(e.at) + shift, y1 = laneY(e.node), towards = Math.sign(e.peer - e.node);
    const path = e.type === "lost"
      ? `M${x1} ${y1}l12 ${towards * 20}m-3 -3l6 6m0 -6l-6 6`
      : arrowPath(x1, y1, x(e.until) + shift, laneY(e.peer) - towards * 2);
    const classes = ["arrow", e.kind, isFaulty(e.node) && e.type !== "lost" ? "faulty" : "", bundle.some(e => current.has(e)) ? "current" : ""];
    explain(shape(svg, "path", {class: classes.join(" "), d: path}), bundle);
  }
  for (const group of groupBy(drawn.flat(), e => [e.at, e.node, e.kind].join())) {
    const [e] = group, plain = !e.text.startsWith("{") || group.some(other => other.text !== e.text);
    const text = plain ? e.vote : voteName(e);
    [14, 26].some(above => label(x(e.at), laneY(e.node) - above, text, `vote ${e.kind}`));
  }
  return bundles.length - drawn.length;
}

function arrowPath(x1, y1, x2, y2) {
  const angle = Math.atan2(y2 - y1, x2 - x1);
  const barb = turn => `${x2 - 7 * Math.cos(angle + turn)} ${y2 - 7 * Math.sin(angle + turn)}`;
  return `M${x1} ${y1}L${x2} ${y2}M${barb(.4)}L${x2} ${y2}L${barb(-.4)}`;
}

function drawMarks({svg, height, x, label}, marks) {
  const lastRight = new Map(); // a node's marks of one instant stand side by side
  const place = e => {
    const same = lastRight.get(e.node)?.at === e.at, centre = same ? lastRight.get(e.node).centre + 16 : x(e.at);
    lastRight.set(e.node, {at: e.at, centre});
    return centre;
  };
  const sorted = marks.toSorted((a, b) => a.at - b.at || TYPES.indexOf(a.type) - TYPES.indexOf(b.type));
  for (const group of groupBy(sorted, e => [e.type, e.at, e.until, e.node, e.type === "delivery" ? "" : e.text].join())) {
    const [e] = group, y = laneY(e.node);
    let mark;
    if (e.type === "timer") {
      mark = shape(svg, "rect", {class: "timer", x: x(e.at), y: y + 9, width: Math.max(x(e.until) - x(e.at), 2), height: 3});
      label((x(e.at) + x(e.until)) / 2, y + 24, `${e.text} timer`, "faint");
    } else if (e.type === "note") {
      const [top, bottom] = e.node === ALL ? [18, height] : [y - 16, y + 30];
      mark = shape(svg, "path", {class: "note", d: `M${x(e.at)} ${top}V${bottom}`});
      const text = e.text.length > 48 ? `${e.text.slice(0, 47)}…` : e.text;
      const written = (e.node === ALL ? [26, 38] : [y + 36]).reduce((done, row) => done || label(x(e.at), row, text, "alarm"), false);
      if (written) explain(written, group);
    } else {
      const centre = place(e);
      const outline = {delivery: "m0 -8l8 8l-8 8l-8 -8z", decision: "m-8 0a8 8 0 1 0 16 0a8 8 0 1 0 -16 0", result: "m-7 -7h14v14h-14z"}[e.type];
      mark = shape(svg, "path", {class: `symbol ${e.type}`, d: `M${centre} ${y}${outline}`});
      if (e.type === "decision") shape(svg, "text", {class: "middle bit", x: centre, y: y + 4}, e.text);
    }
    explain(mark, group);
  }
}

function drawNames({svg, height}) {
  shape(svg, "rect", {class: "gutter", width: GUTTER, height});
  for (const node of nodes) {
    shape(svg, "text", {class: "name", x: 0, y: laneY(node) + 4}, `node ${node}`);
    if (isFaulty(node)) shape(svg, "text", {class: "alarm", x: 0, y: laneY(node) + 18}, data.behaviors[node]);
  }
}

// The controls, and the state that they change. The address keeps the selection, so
// that a link such as trace.html#slot=log/2&instance=1&node=3 opens on it.

const MAX_STEPS = 2000;
const byId = id => document.getElementById(id);
const svg = byId("diagram");
const hidden = new Set(["other"]);
const view = {from: 0, span: 1}; // and what refresh works out
let steps = [];

function element(parent, tag, properties) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function offer(id, choices, ...preferred) {
  const menu = byId(id);
  for (const [value, textContent] of choices) element(menu, "option", {value, textContent});
  const choice = preferred.find(wanted => choices.some(([value]) => String(value) === String(wanted)));
  if (choice !== undefined) menu.value = choice;
  menu.onchange = () => {
    history.replaceState(null, "", "#" + ["slot", "instance", "node"].map(id => `${id}=${byId(id).value}`).join("&"));
    refresh(id !== "node");
  };
}

function refresh(refit) {
  const slot = byId("slot").value, index = Number(byId("instance").value);
  const selected = select(slot, index);
  view.node = Number(byId("node").value);
  view.shown = selected.filter(e => !isSend(e) || !hidden.has(e.kind));
  view.axis = timeAxis(view.shown, byId("spread").checked);
  view.rounds = nodes.map(node => slot && !isFaulty(node) ? roundsOf(node, selected) : []);
  view.step = null;
  if (refit) Object.assign(view, {from: 0, span: 1});
  listKinds(selected);
  listSteps(storyOf(view.node, view.shown, !slot || index === ALL));
  redraw();
}

function listKinds(selected) {
  for (const label of byId("kinds").children) {
    const count = selected.filter(e => isSend(e) && e.kind === label.className).length;
    label.hidden = count === 0;
    label.lastChild.textContent = ` ${count}`;
  }
}

function listSteps(story) {
  const list = byId("story");
  steps = story.slice(0, MAX_STEPS);
  list.replaceChildren();
  steps.forEach((step, i) => {
    const item = element(list, "li", {onclick: () => goTo(i)});
    element(item, "time", {textContent: clock(step.at)});
    const [e] = step.events;
    if (step.heard) element(item, "span", {className: "heard", textContent: step.text});
    else element(item, "b", {className: isSend(e) ? e.kind : "", textContent: step.text});
  });
  const rest = story.length - steps.length;
  if (rest > 0 || story.length === 0) {
    element(list, "li", {}).append(document.createElement("time"),
      rest > 0 ? `${rest} more steps: choose one agreement or instance.` : "Nothing happens to this node here.");
  }
}

function goTo(i) {
  if (!steps[i]) return;
  const list = byId("story"), item = list.children[i];
  list.querySelector("[aria-current]")?.removeAttribute("aria-current");
  item.setAttribute("aria-current", "step");
  list.scrollTop = item.offsetTop - 80;
  view.step = steps[i];
  const place = view.axis.place(view.step.at);
  move(place < view.from || place > view.from + view.span ? place - view.span / 2 : view.from, view.span);
}

function move(from, span) {
  view.span = Math.min(Math.max(span, 1e-6), 1);
  view.from = Math.min(Math.max(from, 0), 1 - view.span);
  redraw();
}

// zoom keeps the point at a fraction of the window's width where it is.
const zoom = (factor, at = .5) => move(view.from + view.span * at * (1 - factor), view.span * factor);

function redraw() {
  const omitted = draw(svg, view);
  Object.assign(byId("crowded"), {hidden: omitted === 0, textContent: `The last ${omitted} arrows are not drawn: zoom in, or choose one agreement.`});
}

function start() {
  const wanted = new URLSearchParams(location.hash.slice(1));
  const first = events.find(e => e.type === "decision" && e.slot === slots[0] && !isFaulty(e.index)) ?? {index: 0};
  const nameOf = node => `node ${node}${isFaulty(node) ? ` (${data.behaviors[node]})` : ""}`;
  const onlyBits = slots.every(slot => slot.startsWith("bit/"));
  offer("slot", [["", "all"], ...slots.map(slot => [slot, slotName(slot)])], wanted.get("slot"), slots[0]);
  offer("instance", onlyBits ? [[0, "0"]] : [[ALL, "all"], ...nodes.map(k => [k, `${k}: the proposal of ${nameOf(k)}`])], wanted.get("instance"), first.index);
  offer("node", nodes.map(k => [k, nameOf(k)]), wanted.get("node"), nodes.findLast(k => !isFaulty(k)));

  for (const [kind, title] of Object.entries(MEANINGS)) {
    const label = element(byId("kinds"), "label", {className: kind, title});
    element(label, "input", {type: "checkbox", checked: !hidden.has(kind), onchange: () => {
      if (!hidden.delete(kind)) hidden.add(kind);
      refresh(false);
    }});
    element(label, "b", {textContent: ` ${kind}`});
    element(label, "span", {className: "quiet"});
  }

  byId("spread").onchange = () => refresh(true);
  byId("earlier").onclick = () => move(view.from - view.span / 2, view.span);
  byId("later").onclick = () => move(view.from + view.span / 2, view.span);
  byId("zoom-in").onclick = () => zoom(.5);
  byId("zoom-out").onclick = () => zoom(2);
  byId("fit").onclick = () => refresh(true);
  byId("previous").onclick = () => goTo(steps.indexOf(view.step) - 1);
  byId("next").onclick = () => goTo(steps.indexOf(view.step) + 1);

  const plotWidth = () => svg.clientWidth - GUTTER - 2 * MARGIN;
  svg.onpointermove = e => e.buttons === 1 && move(view.from - e.movementX / plotWidth() * view.span, view.span);
  svg.addEventListener("wheel", e => {
    if (!e.ctrlKey) return;
    e.preventDefault();
    zoom(e.deltaY < 0 ? .8 : 1.25, (e.clientX - svg.getBoundingClientRect().left - GUTTER - MARGIN) / plotWidth());
  }, {passive: false});
  addEventListener("resize", redraw);
  refresh(true);
}

start();

// The top of the page: how the node is, in words and in figures.

import {byId, html, show} from "./dom.js";
import * as format from "./format.js";

const tolerated = n => Math.floor((n - 1) / 3);

export function showVerdict(tone, headline, detail, alarms = []) {
  byId("verdict").className = tone;
  show("verdict", [html("strong", {}, headline), html("span", {}, ` ${detail}`)]);
  show("alarms", alarms.map(a => html("li", {}, html("code", {}, a.kind), ` ${sentence(a.text)}`)));
  document.title = `${headline} · dbft`;
}

export function showStatus(status) {
  const n = status.peers.length;
  const identity = [status.cluster, `member ${status.self}`, `epoch ${status.epoch}`, `cluster of ${n}, tolerates ${tolerated(n)} faulty`];
  byId("identity").textContent = identity.filter(Boolean).join(" · ");
  showVerdict(...judge(status), status.alarms);
}

function judge(status) {
  if (status.removed) return ["bad", "Removed", "This member has been removed, and its node is about to stop."];
  const halting = status.alarms.find(a => a.text === status.waiting);
  if (halting) return ["bad", "Stalled", `No transaction can commit through this node, because of the alarm ${halting.kind}.`];
  if (status.waiting) {
    return status.catching_up ? ["warn", "Behind", sentence(status.waiting)] : ["bad", "Stalled", sentence(status.waiting)];
  }
  const troubles = [
    ["no link to", m => !m.linked],
    ["a wrong clock at", m => m.wrong_clock_ms !== 0],
    ["misbehaviour seen from", m => Object.keys(m.faults).length > 0],
  ].flatMap(([trouble, applies]) => {
    const numbers = status.peers.filter(applies).map(m => m.member);
    return numbers.length > 0 ? [`${trouble} ${format.members(numbers)}`] : [];
  });
  if (status.refused) troubles.push(status.refused);
  troubles.push(...status.alarms.map(a => `the alarm ${a.kind} is raised`));
  if (status.panics > 0) troubles.push(`panics of callbacks: ${format.whole(status.panics)}, with their stacks in the log`);
  if (troubles.length > 0) return ["warn", "Degraded", sentence(`a quorum is in touch; ${troubles.join("; ")}`)];
  return ["good", "Healthy", "Every member is linked, and nothing holds the log up."];
}

const sentence = text => `${text[0].toUpperCase()}${text.slice(1)}.`;

export function showFigures(status, series) {
  const n = status.peers.length, quorum = n - tolerated(n);
  const linked = status.peers.filter(m => m.linked).length;
  const recent = (field, write) => series.recent(field) === null ? "–" : write(series.recent(field));
  const kept = Math.max(status.height - status.first_height + 1, 0);
  show("figures", [
    figure("Height", format.whole(status.height), `${recent("blockRate", format.compact)} blocks/s`),
    figure("Applied", format.whole(status.applied), ...applying(status)),
    figure("Blocks kept", format.whole(kept), kept > 0 ? `${format.whole(status.first_height)} to ${format.whole(status.height)}` : "none"),
    figure("Throughput", `${recent("txRate", format.whole)} tx/s`, `${format.whole(status.txs)} in all`),
    figure("Latency", recent("latencyMs", format.duration), "mean, at this node"),
    figure("Waiting to commit", `${format.whole(status.pool_txs)} tx`, `${format.bytes(status.pool_bytes)} in the pool`),
    figure("Members linked", `${linked} of ${n}`, `${quorum} needed`, linked === n ? "" : linked >= quorum ? "warn" : "bad"),
  ]);
}

function applying({applied, height, diverged_at, snapshot_height}) {
  if (diverged_at > 0) return [`differs from ${format.whole(diverged_at)} on`, "bad"];
  const lag = applied < height ? `${format.whole(height - applied)} behind` : "up to date";
  return [snapshot_height > 0 ? `${lag}, snapshot at ${format.whole(snapshot_height)}` : lag];
}

export function showTransfer(transfer) {
  byId("transfer").hidden = !transfer;
  if (!transfer) return;
  const {height, received, size} = transfer;
  byId("transferred").textContent = `height ${format.whole(height)}: ${format.bytes(received)} of ${format.bytes(size)}`;
  byId("transfer").querySelector("progress").value = received / Math.max(size, 1);
}

const figure = (name, value, note, tone = "") =>
  html("div", {class: `card ${tone}`}, html("dt", {}, name), html("dd", {}, html("b", {}, value), html("small", {}, note)));

// The members, the open heights and the recent blocks.

import {html, show} from "./dom.js";
import * as format from "./format.js";

const td = (style, ...children) => html("td", {class: style}, ...children);
const cell = (style, text, title) => html("span", {class: `cell ${style}`, title}, text);
const cells = list => html("div", {class: "cells"}, ...list);

export function showMembers(status) {
  show("members", status.peers.map((member, k) => {
    const isSelf = k === status.self;
    const faults = Object.entries(member.faults).map(([kind, count]) => `${kind} × ${format.whole(count)}`);
    if (member.wrong_clock_ms) faults.push(format.clock(member.wrong_clock_ms));
    return html("tr", {},
      td("", html("b", {}, k), html("small", {class: "name", title: member.address}, member.name || member.address)),
      td("", ...link(member, isSelf)),
      td("number", member.linked && !isSelf ? format.duration(member.rtt_ms) : "–"),
      td("number", format.whole(member.height)),
      faults.length > 0 ? td("wrap toned bad", faults.join(", ")) : td("muted", "none"));
  }));
}

function link(member, isSelf) {
  const state = (tone, text, title = "") => html("span", {class: `dot ${tone}`, title}, text);
  if (isSelf) return [state("", "this node")];
  if (member.problem) return [state("bad toned", "down"), html("small", {class: "wrap"}, member.problem)];
  if (!member.linked) return [state("bad toned", "down")];
  if (member.absent) return [state("warn", "up, absent", "It has held heights up, so its proposals are not waited for. Its transactions still commit")];
  return [state("good", "up")];
}

export function showOpenHeights(status) {
  if (status.open.length === 0) return show("open", [html("p", {class: "muted"}, "No height is being agreed on just now.")]);
  const row = (name, list) => html("div", {class: "row"}, name, cells(list));
  show("open", [
    row(html("span", {class: "muted"}, "member"), status.peers.map((_, k) => cell("heading", k, ""))),
    ...status.open.map(h => row(html("span", {}, format.whole(h.height)), h.instances.map(instance))),
  ]);
}

function instance({delivered, round, decided, accepted}, k) {
  const delivery = delivered ? "is delivered" : "is not delivered";
  const [style, outcome] = decided
    ? (accepted ? ["accepted", "accepted"] : ["rejected", "left out"])
    : [delivered ? "voting" : "unheard", "undecided"];
  return cell(style, round > 0 ? `r${round}` : "", `Member ${k}'s proposal ${delivery}: ${outcome}, round ${round}`);
}

export function showBlocks(status, blocks) {
  if (status.height === 0) {
    return show("blocks", [html("tr", {}, html("td", {class: "muted", colspan: 7}, "No blocks yet. An idle cluster makes none."))]);
  }
  show("blocks", blocks.map(block => {
    const shares = new Map();
    for (const {proposer, txs} of block.batches) shares.set(proposer, (shares.get(proposer) ?? 0) + txs);
    const share = (_, k) => shares.has(k)
      ? cell("accepted", k, `${format.whole(shares.get(k))} through member ${k}`)
      : cell("missing", k, `Nothing through member ${k}`);
    return html("tr", {},
      td("number", format.whole(block.height)),
      td("muted", block.time ? html("span", {title: block.time}, new Date(block.time).toLocaleTimeString("en", {hourCycle: "h23"})) : "–"),
      td("muted", html("code", {title: block.hash}, block.hash.slice(0, 12))),
      td("number", format.whole(block.tx_count)),
      td("number", format.bytes(block.bytes)),
      td("", cells(status.peers.map(share))),
      td("wide", block.txs.length > 0 ? html("code", {}, readable(block.txs[0])) : ""));
  }));
}

// readable gives the start of a transaction as text if it is text, and else in hexadecimal.
function readable(base64) {
  const data = Uint8Array.from(atob(base64), c => c.charCodeAt(0));
  // Streaming holds back a last character that was cut in two.
  const text = new TextDecoder().decode(data, {stream: true}).replace(/[\t\r\n]/g, " ");
  const unreadable = /[\p{Cc}\p{Bidi_Control}\uFFFD]/u;
  if (data.length === 0 || text !== "" && !unreadable.test(text)) return text;
  return "0x" + Array.from(data, byte => byte.toString(16).padStart(2, "0")).join("");
}

// The members and their changes, the open heights and the recent blocks.

import {byId, html, show} from "./dom.js";
import * as format from "./format.js";

const td = (style, ...children) => html("td", {class: style}, ...children);
const cell = (style, text, title) => html("span", {class: `cell ${style}`, title}, text);
const cells = list => html("div", {class: "cells"}, ...list);

export function showMembers(status) {
  const {former} = status, named = 12;
  byId("former").textContent = former.length === 0 ? ""
    : former.length > named ? `${format.whole(former.length)} have left` : `${format.members(former)} left`;
  show("members", status.peers.map(member => {
    const isSelf = member.member === status.self;
    const faults = Object.entries(member.faults).map(([kind, count]) => `${kind} × ${format.whole(count)}`);
    if (member.wrong_clock_ms) faults.push(format.clock(member.wrong_clock_ms));
    return html("tr", {},
      td("", html("b", {}, member.member), nameOf(member)),
      td("", ...link(member, isSelf)),
      td("number", member.linked && !isSelf ? format.duration(member.rtt_ms) : "–"),
      td("number", format.whole(member.height)),
      faults.length > 0 ? td("wrap toned bad", faults.join(", ")) : td("muted", "none"));
  }));
}

// A name may come from the chain, and so from any member. It must not turn the text round it.
const nameOf = ({name, address}) => html("small", {class: "name", title: address}, html("bdi", {}, name || address));

export function showChanges({pending, members, n, t}) {
  byId("changes").hidden = pending.length === 0;
  show("pending", pending.map(({add, remove, approvers, decided}) => {
    const leaver = members.find(m => m.key === remove);
    return html("tr", {},
      add ? td("", html("code", {title: add.key}, add.key.slice(0, 12)), nameOf(add)) : td("muted", "–"),
      leaver ? td("", html("b", {}, leaver.member), nameOf(leaver)) : td("muted", "–"),
      td("", cells(approvers.map(k => cell("accepted", k, `Member ${k} has approved it`)))),
      td("", decided ? "decided" : `${approvers.length} of ${n - t} approvals`));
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
    row(html("span", {class: "muted"}, "member"), status.peers.map(m => cell("heading", m.member, ""))),
    ...status.open.map(h => row(html("span", {}, format.whole(h.height)), h.instances.map((i, seat) => instance(i, status.peers[seat].member)))),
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
    const share = k => shares.has(k)
      ? cell("accepted", k, `${format.whole(shares.get(k))} through member ${k}`)
      : cell("missing", k, `Nothing through member ${k}`);
    // An earlier epoch had other members.
    const current = block.epoch === status.epoch ? status.peers.map(m => m.member) : [];
    const numbers = [...new Set([...current, ...shares.keys()])].sort((a, b) => a - b);
    return html("tr", {},
      td("number", format.whole(block.height)),
      td("muted", block.time ? html("span", {title: block.time}, new Date(block.time).toLocaleTimeString("en", {hourCycle: "h23"})) : "–"),
      td("muted", html("code", {title: block.hash}, block.hash.slice(0, 12))),
      td("number", format.whole(block.tx_count)),
      td("number", format.bytes(block.bytes)),
      td("", cells(numbers.map(share))),
      td("wide", block.txs.length > 0 ? html("code", {}, readable(block.txs[0])) : "",
        block.next ? html("small", {}, ` The last block of epoch ${block.epoch}.`) : ""));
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

// Events in words.

const MEANINGS = {
  INIT: "a proposal",
  ECHO: "I hold this proposal",
  READY: "I will deliver this proposal and no other",
  FETCH: "send me this proposal",
  ANSWER: "the proposal that was asked for",
  EST: "an estimate, my own or one that I repeat",
  COORD: "the coordinator's hint",
  AUX: "the values that I support",
  other: "heights, block hashes and catch-up",
};

// What so many equal votes allow a node to do. A rule marked to join in is for a node
// that has not cast this vote itself.
const THRESHOLDS = {
  ECHO: [[data.echoQuorum, "enough to send READY"]],
  READY: [[data.mostlyCorrect, "enough to deliver"], [data.oneCorrect, "enough to send READY too", "join in"]],
  EST: [[data.mostlyCorrect, "the value is a candidate"], [data.oneCorrect, "enough to repeat it", "join in"]],
  AUX: [[data.quorum, "a quorum"]],
};

const clock = time => `${Number((time / 1000).toFixed(3))} ms`;
const voteName = e => [e.vote, e.text].filter(Boolean).join(" ");
const slotName = slot => slot.replace(/^log\//, "block ").replace(/^(quorum|first)\/(.*)/, "value $2 (rule $1)").replace("/", " ");

function describe(e) {
  switch (e.type) {
    case "timer": return `sets the ${e.text} timer to ${clock(e.until - e.at)}`;
    case "delivery": return `◆ delivers node ${e.index}'s proposal ${e.text}`;
    case "decision": return `decides ${e.text} in round ${e.round}` +
      (e.slot.startsWith("bit/") ? "" : `: node ${e.index}'s proposal is ${e.text === "1" ? "accepted" : "left out"}`);
    case "result": return `■ has the result: ${e.text}`;
    case "note": return e.text;
    default: return voteName(e) + (e.round ? ` of round ${e.round}` : "");
  }
}

const placeOf = e => e.slot ? ` [${slotName(e.slot)}${e.index === ALL ? "" : `, instance ${e.index}`}]` : "";

function tooltip(e) {
  const who = isSend(e) ? `node ${e.node} → ${e.peer}: ` : e.node === ALL ? "" : `node ${e.node} `;
  const arrival = {message: ` (arrives at ${clock(e.until)})`, lost: " (lost)"}[e.type] ?? "";
  return `${clock(e.at)}: ${who}${describe(e)}${placeOf(e)}${arrival}`;
}

// storyOf returns what one node hears and does, as steps in the order of time. At one
// instant causes come before effects, as far as the protocol's order tells them.
function storyOf(node, shown, withPlaces) {
  const sameVote = e => [e.slot, e.index, e.vote, e.round, e.text].join();
  const sends = groupBy(shown.filter(e => isSend(e) && e.node === node), e => sameVote(e) + e.at);
  const steps = [
    ...shown.filter(e => e.type === "message" && e.peer === node).map(e => ({at: e.until, events: [e], heard: true})),
    ...sends.map(group => ({at: group[0].at, events: group})),
    ...shown.filter(e => !isSend(e) && (e.node === node || e.node === ALL)).map(e => ({at: e.at, events: [e]})),
  ];
  const order = ["note", "INIT", "ECHO", "READY", "FETCH", "ANSWER", "delivery", "EST", "timer", "COORD", "AUX", "decision", "result", "other"];
  const rank = ({events: [e]}) => order.indexOf(isSend(e) ? e.kind : e.type);
  const round = ({events: [e]}) => e.type === "result" ? Infinity : e.round;
  steps.sort((a, b) => a.at - b.at || round(a) - round(b) || rank(a) - rank(b) || Boolean(b.heard) - Boolean(a.heard));

  const voters = new Map();
  const count = e => {
    if (!THRESHOLDS[e.vote]) return "";
    const key = e.vote === "AUX" ? sameVote({...e, text: ""}) : sameVote(e);
    if (!voters.has(key)) voters.set(key, new Set());
    const senders = voters.get(key);
    if (senders.has(e.node)) return " (a repeat)";
    senders.add(e.node);
    const reached = THRESHOLDS[e.vote].find(([needed, , joinIn]) => needed === senders.size && !(joinIn && senders.has(node)));
    return ` (${senders.size} so far${reached ? `: ${reached[1]}` : ""})`;
  };
  for (const step of steps) {
    const [e] = step.events;
    const peers = [...new Set(step.events.map(e => e.peer))].sort((a, b) => a - b);
    step.text = describe(e);
    if (step.heard) step.text = `hears ${step.text} from node ${e.node}${count(e)}`;
    else if (isSend(e)) step.text = `sends ${step.text} to ${peers.length === nodes.length - 1 ? "all" : `node ${peers.join(", ")}`}${count(e)}`;
    if (withPlaces) step.text += placeOf(e);
  }
  return steps;
}

// The run as objects, and the part of it that the controls select.

const TYPES = ["message", "lost", "timer", "delivery", "decision", "result", "note"];
const VOTES = ["INIT", "ECHO", "READY", "FETCH", "ANSWER", "EST", "COORD", "AUX"];
const ALL = -1; // for an instance or a node: the slot, or the cluster, as a whole

const nodes = data.behaviors.map((_, node) => node);
const isFaulty = node => Boolean(data.behaviors[node]);

// Times are in microseconds. Events are in the order of their start.
const events = data.rows.map(([type, at, length, node, peer, slot, index, round, vote, text]) => ({
  type: TYPES[type], at, until: at + length, node, peer, index, round,
  slot: data.words[slot], vote: data.words[vote], text: data.words[text],
  kind: VOTES.includes(data.words[vote]) ? data.words[vote] : "other",
}));

const isSend = e => e.type === "message" || e.type === "lost";

// The slots in which a correct node acted. A flood names many more.
const slots = [...new Set(events.filter(e => e.slot && !isFaulty(e.node) && (e.index !== ALL || e.type === "result")).map(e => e.slot))]
  .sort((a, b) => a.localeCompare(b, "en", {numeric: true}));

function groupBy(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(item);
  }
  return [...groups.values()];
}

// select returns the events of a slot ("" for all) and an instance, with the notes of that time.
function select(slot, index) {
  const chosen = e => e.type !== "note" && (!slot || e.slot === slot) && (index === ALL || e.index === ALL || e.index === index);
  const own = events.filter(chosen);
  const end = slot === slots.at(-1) ? Infinity : own.reduce((last, e) => e.type === "timer" ? last : Math.max(last, e.until), 0);
  const start = slot === slots[0] ? 0 : own[0]?.at;
  return events.filter(e => chosen(e) || e.type === "note" && (!slot || e.at >= start && e.at <= end));
}

// roundsOf reads a node's rounds off its votes. A node may repeat the EST of a round
// that it never enters, so only rounds with an AUX count.
function roundsOf(node, selected) {
  const votes = selected.filter(e => isSend(e) && e.node === node && e.round > 0);
  const entered = new Set(votes.filter(e => e.vote === "AUX").map(e => e.round));
  const rounds = [];
  for (const e of votes) {
    if (entered.has(e.round) && e.round > (rounds.at(-1)?.round ?? 0)) rounds.push({round: e.round, at: e.at});
  }
  const end = selected.reduce((last, e) => e.node === node && (e.type === "decision" || e.vote === "AUX") ? e.at : last, 0);
  return rounds.map((r, i) => ({...r, until: rounds[i + 1]?.at ?? end}));
}

// timeAxis places the times at which something happens between 0 and 1. Spread out,
// no gap counts for more than a typical message's flight, and every gap gets some room.
function timeAxis(shown, spread) {
  const times = [...new Set(shown.flatMap(e => e.type === "message" ? [e.at, e.until] : [e.at]))].sort((a, b) => a - b);
  const flights = shown.filter(e => e.type === "message" && e.until > e.at).map(e => e.until - e.at).sort((a, b) => a - b);
  const longestGap = spread && flights.length > 0 ? flights[flights.length >> 1] : Infinity;
  const gaps = times.slice(1).map((time, i) => Math.min(time - times[i], longestGap));
  const room = spread ? gaps.reduce((sum, gap) => sum + gap, 0) / gaps.length : 0;
  const places = [0];
  for (const gap of gaps) places.push(places.at(-1) + gap + room);
  const total = places.at(-1) || 1;
  return {
    times,
    place(time) {
      let low = 0, high = times.length - 1;
      if (high < 0 || time <= times[low]) return 0;
      if (time >= times[high]) return 1;
      while (high - low > 1) {
        const middle = (low + high) >> 1;
        if (times[middle] <= time) low = middle; else high = middle;
      }
      return (places[low] + (places[high] - places[low]) * (time - times[low]) / (times[high] - times[low])) / total;
    },
  };
}

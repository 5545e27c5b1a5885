// Rates over time, from the differences between a node's counters.

export const spanMs = 120_000;

export class Series {
  // Each sample has at, txRate, blockRate and latencyMs; those not known are null.
  samples = [];
  #last = null;

  add(at, status) {
    const now = {at, txs: status.txs, height: status.height, ...status.latency};
    const last = this.#last;
    this.#last = now;
    const sample = {at, txRate: null, blockRate: null, latencyMs: null};
    // The counters of a node that has restarted may be lower than before.
    if (last && now.txs >= last.txs && now.height >= last.height) {
      const seconds = (at - last.at) / 1000;
      sample.txRate = (now.txs - last.txs) / seconds;
      sample.blockRate = (now.height - last.height) / seconds;
      if (now.count > last.count && now.sum_ms > last.sum_ms) {
        sample.latencyMs = (now.sum_ms - last.sum_ms) / (now.count - last.count);
      }
    }
    this.samples = [...this.samples.filter(s => s.at >= at - spanMs), sample];
  }

  // interrupt leaves a gap for the time in which the node did not answer.
  interrupt() {
    this.#last = null;
  }

  points(field) {
    return this.samples.map(s => ({at: s.at, value: s[field]}));
  }

  // recent is the mean of the last few samples, which is steady enough to read, or null.
  recent(field) {
    const values = this.samples.slice(-3).map(s => s[field]).filter(value => value !== null);
    return values.length > 0 ? values.reduce((a, b) => a + b) / values.length : null;
  }
}

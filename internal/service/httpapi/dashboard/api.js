// The node's HTTP API. Addresses are relative, so a proxy may serve it under any path.

const patienceMs = 10_000;
const tokenKey = "dbft-token";

export class Refusal extends Error {
  constructor(status) {
    super(`it answers with status ${status}`);
    this.status = status;
  }
}

// The token lasts as long as the tab.
export const hasToken = () => sessionStorage.getItem(tokenKey) !== null;
export const setToken = token => sessionStorage.setItem(tokenKey, token);

async function get(path) {
  const response = await fetch(path, {headers: authorization(), cache: "no-store", signal: AbortSignal.timeout(patienceMs)});
  if (!response.ok) throw new Refusal(response.status);
  return response.json();
}

function authorization() {
  try {
    return new Headers(hasToken() ? {Authorization: `Bearer ${sessionStorage.getItem(tokenKey)}`} : {});
  } catch {
    throw new Refusal(401); // what cannot stand in a header is not the token
  }
}

export const getStatus = () => get("v1/status");
export const getMembership = () => get("v1/members");

// RecentBlocks holds summaries of the newest blocks, and asks for each only once.
export class RecentBlocks {
  static count = 8;
  list = [];

  async advanceTo(height, first) {
    const heights = Array.from({length: Math.min(height - first + 1, RecentBlocks.count)}, (_, i) => height - i);
    const blocks = await Promise.all(heights.map(h => this.list.find(b => b.height === h) ?? getSummary(h)));
    this.list = blocks.filter(block => block !== null);
  }
}

async function getSummary(height) {
  try {
    return await get(`v1/blocks/${height}?preview=1`);
  } catch {
    return null; // it may still be on its way to the disk; the next poll asks again
  }
}

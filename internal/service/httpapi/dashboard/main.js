// Polls the node, and draws what it says.

import {getMembership, getStatus, hasToken, RecentBlocks, Refusal, setToken} from "./api.js";
import {drawChart} from "./chart.js";
import {byId} from "./dom.js";
import {compact, duration} from "./format.js";
import {Series} from "./series.js";
import {showFigures, showStatus, showTransfer, showVerdict} from "./summary.js";
import {showBlocks, showChanges, showMembers, showOpenHeights} from "./tables.js";

const pollMs = 1000;

const main = document.querySelector("main");
const series = new Series();
let blocks = new RecentBlocks();

async function poll() {
  let status;
  try {
    status = await getStatus();
  } catch (error) {
    return lostTouch(error);
  }
  if (status.peers.length === 0) {
    main.classList.add("stale");
    return showVerdict("bad", "Stopped", status.removed ? "This member has been removed." : "The node has stopped. Its log says why.");
  }
  series.add(performance.now(), status);
  main.hidden = false;
  main.classList.remove("stale");
  showStatus(status);
  showFigures(status, series);
  showTransfer(status.transfer);
  showMembers(status);
  showOpenHeights(status);
  drawCharts();

  if (document.hidden) return; // spare the node reading blocks that nobody sees
  await blocks.advanceTo(status.height, status.first_height);
  showBlocks(status, blocks.list);
  await getMembership().then(showChanges, () => {}); // the next status tells what is wrong
}

function drawCharts() {
  drawChart("throughput", series.points("txRate"), compact, "Measuring");
  drawChart("latency", series.points("latencyMs"), duration, "No receipts at this node lately");
}

async function lostTouch(error) {
  series.interrupt();
  blocks = new RecentBlocks(); // another cluster may answer next
  main.classList.add("stale");
  if (error instanceof Refusal && error.status === 401) {
    showVerdict("warn", "Locked", hasToken() ? "The node refused that token." : "This node wants its API token.");
    setToken(await askForToken());
  } else {
    const cause = error instanceof Refusal ? error.message : "it does not answer";
    showVerdict("bad", "Unreachable", `Cannot read this node's status: ${cause}. Trying again.`);
  }
}

async function askForToken() {
  const form = byId("login"), input = byId("token");
  form.hidden = false;
  input.focus();
  await new Promise(submitted => {
    form.onsubmit = event => {
      event.preventDefault();
      submitted();
    };
  });
  const token = input.value.trim();
  form.reset();
  form.hidden = true;
  return token;
}

addEventListener("resize", drawCharts);
for (;;) {
  await poll().catch(reportError);
  await new Promise(resume => setTimeout(resume, pollMs));
}

// The sliders for the synthetic traffic and for the line.

import { post } from "./api.js";
import { $, oneIn, show, showError } from "./dom.js";

const ERROR_RATES = [0, 1e-6, 3e-6, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 2e-2];
const CIRCUIT_KBPS = [4.8, 9.6, 12, 16, 20, 24, 28, 32, 36, 40, 48, 56, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 4096, 8192];
const SETTLE_MS = 1000;
let circuitRates = [];

// One route's changes go one at a time, or an earlier position of a slider could arrive after the last.
class Changes {
  #unsent = null;
  #sending = false;
  #sentAt = -Infinity;

  constructor(route) {
    this.route = route;
  }

  // Until then, what the node reports may be older than what the user has set.
  get settled() {
    return !this.#sending && performance.now() - this.#sentAt > SETTLE_MS;
  }

  async send(change) {
    this.#unsent = { ...this.#unsent, ...change };
    if (this.#sending) return;
    this.#sending = true;
    while (this.#unsent) {
      const body = JSON.stringify(this.#unsent);
      this.#unsent = null;
      await post(this.route, body).catch((error) => showError($("refused"), `Not changed: ${error.message}.`));
    }
    this.#sending = false;
    this.#sentAt = performance.now();
  }
}

const loadChanges = new Changes("load");
const lineChanges = new Changes("line");

function label(slider, text) {
  show($(`${slider}-shown`), ($(slider).ariaValueText = text));
}

export function showLoad({ talkers, load }) {
  $("in-calls").max = talkers;
  if (!loadChanges.settled) return;
  $("in-calls").value = load.talkers;
  $("activity").value = Math.round(100 * load.activity);
  $("erlangs").max = Math.max(2 * talkers, load.erlangs);
  $("erlangs").value = load.erlangs;
  labelLoad(load.erlangs);
}

function labelLoad(erlangs = $("erlangs").value) {
  label("erlangs", `${erlangs} erlangs`);
  label("in-calls", $("in-calls").value);
  label("activity", `${$("activity").value}%`);
}

export function showLine(line) {
  show($("flipped"), `${line.bit_errors.toLocaleString()} bits flipped since the start.`);
  show($("queue"), `Queue: ${Math.round(1000 * line.queue_s)} ms now; ${line.overflowed.toLocaleString()} overflows since the start.`);
  if (!lineChanges.settled) return;
  if (line.line_kbps) showCircuitRate(line.line_kbps);
  $("ber").value = ERROR_RATES.findLastIndex((rate) => rate <= line.ber);
  $("delay").value = line.delay_ms;
  $("loss").value = 100 * line.loss;
  $("reorder").value = line.reorder_ms;
  labelFaults(line);
}

// The slider has every rate that was set, and the usual ones up to twice those.
function showCircuitRate(rate) {
  const usual = circuitRates.includes(rate) ? [] : CIRCUIT_KBPS.filter((each) => each <= 2 * rate);
  circuitRates = [...new Set([...circuitRates, ...usual, rate])].sort((one, other) => one - other);
  $("rate").max = circuitRates.length - 1;
  $("rate").value = circuitRates.indexOf(rate);
  label("rate", `${rate.toLocaleString()} kbps`);
}

function labelFaults({ ber, delay_ms, loss, reorder_ms }) {
  label("loss", loss ? `${+(100 * loss).toFixed(2)}%` : "none");
  label("reorder", `${reorder_ms} ms`);
  label("ber", oneIn(ber));
  label("delay", `${delay_ms} ms`);
}

function changeLine(change) {
  labelFaults({ ber: ERROR_RATES[$("ber").value], delay_ms: $("delay").value, loss: $("loss").value / 100, reorder_ms: $("reorder").value });
  lineChanges.send(change);
}

function changeLoad(change) {
  labelLoad();
  loadChanges.send(change);
}

$("in-calls").oninput = () => changeLoad({ talkers: $("in-calls").valueAsNumber });
$("erlangs").oninput = () => changeLoad({ erlangs: $("erlangs").valueAsNumber });
$("activity").oninput = () => changeLoad({ activity: $("activity").valueAsNumber / 100 });
$("ber").oninput = () => changeLine({ ber: ERROR_RATES[$("ber").value] });
$("delay").oninput = () => changeLine({ delay_ms: $("delay").valueAsNumber });
$("loss").oninput = () => changeLine({ loss: $("loss").valueAsNumber / 100 });
$("reorder").oninput = () => changeLine({ reorder_ms: $("reorder").valueAsNumber });
$("rate").oninput = () => {
  const line_kbps = circuitRates[$("rate").value];
  showCircuitRate(line_kbps);
  lineChanges.send({ line_kbps });
};

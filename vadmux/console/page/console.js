// The page: keeps a WebSocket to the node, shows what comes, and sends what the user asks for.

import { describeCalls, showCallList } from "./calls.js";
import { ReadingChart, Strip } from "./charts.js";
import { $, kbps, percent, show } from "./dom.js";
import { showSharedLine, showTalkerRates } from "./shared.js";
import { TrunkHistory, drawLoad, drawTalkers } from "./trunk.js";
import { Voice } from "./voice.js";

const ERROR_RATES = [0, 1e-6, 3e-6, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 2e-2];
const DATAGRAM_COUNTS = { lost: "lost", mended: "recovered", reordered: "reordered", unsent: "unsent" };
const CIRCUIT_KBPS = [4.8, 9.6, 12, 16, 20, 24, 28, 32, 36, 40, 48, 56, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 4096, 8192];
const HEAVY_LOSS = 0.05;
const RETRY_MS = 2000;
const LONG_WAIT_S = 5;
const IDLE_FRAMES = 500;

const strips = { sent: new Strip($("sent-strip")), heard: new Strip($("heard-strip")) };
const chart = new ReadingChart($("reading"), $("reading-axis"));
const histories = { sent: new TrunkHistory(), heard: new TrunkHistory() };
const voice = new Voice($("speaker"), showVoice);
let token = new URLSearchParams(location.hash.slice(1)).get("token") ?? sessionStorage.token ?? "";
let maxFileBytes = Infinity;
let slidAt = -Infinity;
let trunk = null;
let circuitRates = [];
let drawing = false;
let framesWithoutAudio = IDLE_FRAMES;

function address(route, parameters = {}) {
  const url = new URL(`api/${route}`, location);
  url.search = new URLSearchParams(token ? { ...parameters, token } : parameters);
  return url;
}

async function post(route, body, parameters) {
  const response = await fetch(address(route, parameters), { method: "POST", body });
  if (!response.ok) throw new Error(await response.text());
}

function showProblem(text) {
  show($("problem"), text ?? "");
  $("problem").hidden = !text;
}

function showSync(good, text) {
  show($("sync"), text);
  $("sync").classList.toggle("good", good);
}

function showVoice() {
  $("talk").ariaPressed = voice.talking;
  $("listen").ariaPressed = voice.listening;
  $("transport").value = voice.transport;
  show($("voice-state"), voice.description);
}

function showStatus({ role, call, calls, post, line, datagrams, fec, echo, ip, wire }) {
  show($("role"), role);
  if (call?.trunk && !trunk) $("direction").value = role === "rx" && !call.trunk.load ? "heard" : "sent";
  trunk = call?.trunk;
  const has = { call, line, datagrams, fec, echo, ip, trunk, single: call && !trunk, load: trunk?.load, model: trunk?.load?.follows_model };
  Object.assign(has, { calls, erlangs: trunk?.load?.erlangs, steady: !trunk?.load?.erlangs });
  Object.assign(has, { bearers: trunk?.bearers, shared: trunk?.line_kbps, framed: !trunk?.line_kbps, circuit: line?.line_kbps });
  for (const part of document.querySelectorAll("[data-needs]")) part.hidden = !has[part.dataset.needs];
  const up = call ? call.in_sync : line.up;
  showSync(up, up ? (call ? "In sync" : "Both nodes heard") : call ? "No sync" : "Waiting for a node");
  showProblem(call?.problem ?? (call?.waiting_for && !up ? `Waiting for ${call.waiting_for}.` : wire && circuitTrouble(wire)));
  if (wire) show($("wire-rate"), kbps(wire.recent_kbps));
  if (wire) show($("far-loss"), percent(wire.far_loss));
  if (call) showCall(call, post);
  if (trunk) showTrunk();
  if (echo) show($("echo"), echo.channels.toLocaleString());
  if (calls) showCalls(calls);
  if (line) showLine(line);
  if (ip) showIp(ip);
  if (fec) showCorrection(fec);
  showDatagrams(datagrams);
}

function circuitTrouble({ far_loss, allowed_kbps, most_kbps }) {
  if (trunk?.narrowed) return `The circuit has narrowed: at most ${kbps(allowed_kbps)} are sent, of ${kbps(most_kbps)}.`;
  return far_loss >= HEAVY_LOSS ? `The far end is losing ${percent(far_loss, 0)} of what is sent.` : null;
}

function showCall(call, post) {
  show($("reclaimed"), `${Math.round(100 * Math.max(1 - call.speech_share - (trunk?.signalling_share ?? 0), 0))}%`);
  showRates(call.sent_bps, call.received_bps);
  showWait(call);
  show($("retransmissions"), call.retransmissions.toLocaleString());
  show($("sync-losses"), call.sync_losses.toLocaleString());
  show($("playout"), `${call.playout_ms} ms`);
  show($("detector"), call.detector);
  maxFileBytes = post.max_file_bytes;
  showTransfers($("sent"), post.sent, false);
  showTransfers($("received"), post.received, true);
}

function showCalls(calls) {
  const [now, soFar] = describeCalls(calls);
  show($("calls-now"), now);
  show($("calls-so-far"), soFar);
  showCallList($("calls"), calls.list, show, (id) => {
    show($("calls-state"), "");
    post(`calls/${id}/end`).catch((error) => show($("calls-state"), `Not ended: ${error.message}.`));
  });
}

function showTrunk() {
  show($("active"), `${trunk.active_talkers} of ${trunk.talkers_in_calls}`);
  if (trunk.bearers) {
    show($("busy"), `${trunk.busy_bearers} of ${trunk.bearers}`);
  } else {
    showSharedLine(trunk);
    showTalkerRates(trunk.talker_kbps, voice.talker);
  }
  show($("words-lost-name"), trunk.bearers ? "Assignments lost" : "Periods lost");
  show($("modems-name"), trunk.format > 1 ? "Voice-band data" : "VBD (format 1)");
  show($("modems"), trunk.modems_without_bearer ? `${trunk.modems} (${trunk.modems_without_bearer} queued)` : `${trunk.modems}`);
  show($("freezeout"), percent(trunk.freezeout, 2));
  show($("theory"), percent(trunk.freezeout_theory, 2));
  show($("freezeouts"), trunk.freezeouts.toLocaleString());
  show($("bits"), trunk.bits_per_sample ? trunk.bits_per_sample.toFixed(2) : "–");
  show($("words-lost"), trunk.control_words_lost.toLocaleString());
  $("talker").max = trunk.talkers - 1;
  $("in-calls").max = trunk.talkers;
  if (!trunk.load || performance.now() - slidAt < 1000) return;
  $("in-calls").value = trunk.load.talkers;
  $("activity").value = Math.round(100 * trunk.load.activity);
  $("erlangs").max = Math.max(2 * trunk.talkers, trunk.load.erlangs);
  $("erlangs").value = trunk.load.erlangs;
  showLoad(trunk.load.erlangs);
}

function showLoad(erlangs = $("erlangs").value) {
  show($("erlangs-shown"), ($("erlangs").ariaValueText = `${erlangs} erlangs`));
  show($("in-calls-shown"), $("in-calls").value);
  show($("activity-shown"), ($("activity").ariaValueText = `${$("activity").value}%`));
}

function showRates(sent, received) {
  show($("sent-rate"), `${(sent / 1000).toFixed(1)} kbps`);
  show($("received-rate"), `${(received / 1000).toFixed(1)} kbps`);
}

function showWait({ data_wait_s, data_wait_cause, data_floor_kbps }) {
  const long = data_wait_s >= LONG_WAIT_S;
  const why = {
    line_down: " The line is down.",
    errors: " Errors on the line are damaging its packets.",
    speech: ` Speech is taking the line.${data_floor_kbps ? "" : " With a data floor at both ends (--data-floor-kbps), it would move under speech too."}`,
  }[data_wait_cause] ?? "";
  show($("waiting"), data_wait_s ? `The oldest byte has waited ${data_wait_s.toFixed(1)} s.${long ? why : ""}` : "No data is waiting.");
  $("waiting").classList.toggle("error", long);
}

// The slider has the usual rates up to twice the highest that was set, and every other rate that was set.
function showCircuitRate(rate) {
  const usual = circuitRates.includes(rate) ? [] : CIRCUIT_KBPS.filter((each) => each <= 2 * rate);
  circuitRates = [...new Set([...circuitRates, ...usual, rate])].sort((one, other) => one - other);
  $("rate").max = circuitRates.length - 1;
  $("rate").value = circuitRates.indexOf(rate);
  show($("rate-shown"), ($("rate").ariaValueText = `${rate.toLocaleString()} kbps`));
}

function showLine(line) {
  const queue = line.line_kbps ? ` Queue now: ${Math.round(1000 * line.queue_s)} ms. Overflows: ${line.overflowed.toLocaleString()}.` : "";
  show($("flipped"), `${line.bit_errors.toLocaleString()} bits flipped so far.${queue}`);
  if (performance.now() - slidAt < 1000) return;
  if (line.line_kbps) showCircuitRate(line.line_kbps);
  $("ber").value = ERROR_RATES.findLastIndex((rate) => rate <= line.ber);
  $("delay").value = line.delay_ms;
  $("loss").value = 100 * line.loss;
  $("reorder").value = line.reorder_ms;
  showSliders(line);
}

function showIp(ip) {
  const states = { present: "At both ends", absent: "Off: the far end has no --tun", unknown: "Asking the far end" };
  const causes = {
    codel: "to slow a sender",
    overflow: "from a full queue",
    stale: "after waiting too long",
    no_peer: "with no far end",
    invalid: "not IP or too long",
    line: "damaged on the line",
    device: "refused by the device",
  };
  const drops = Object.entries(ip.drops).filter(([, count]) => count);
  show($("ip-state"), states[ip.far_end]);
  show($("ip-sent"), ip.packets_sent.toLocaleString());
  show($("ip-received"), ip.packets_received.toLocaleString());
  show($("ip-delay"), `${Math.round(1000 * ip.queue_delay_s).toLocaleString()} ms, ${ip.queued_bytes.toLocaleString()} bytes`);
  show($("ip-dropped"), drops.reduce((sum, [, count]) => sum + count, 0).toLocaleString());
  show($("ip-drops"), drops.map(([cause, count]) => `${count.toLocaleString()} ${causes[cause]}`).join(", "));
}

function showCorrection(fec) {
  const states = { corrects: "At both ends", cannot: "Off: the far end has none", unknown: "Asking the far end" };
  show($("fec-state"), states[fec.far_end]);
  show($("fec-rate"), fec.error_rate === null ? "–" : oneIn(fec.error_rate));
  show($("fec-parity"), `${Math.round(100 * fec.parity_share)}% of the line, FEC level ${fec.strength_sent} of 5`);
  show($("fec-counts"), `Bits corrected: ${fec.bits_corrected.toLocaleString()}. Uncorrectable codewords: ${fec.words_failed.toLocaleString()}.`);
}

function oneIn(rate) {
  return rate ? `1 in ${Math.round(1 / rate).toLocaleString()}` : "none";
}

function showDatagrams(datagrams) {
  const counts = Object.entries(DATAGRAM_COUNTS).map(([name, label]) => `${datagrams[name].toLocaleString()} ${label}`);
  show($("encrypted"), datagrams.encrypted ? "Encrypted" : "Not encrypted");
  show($("datagrams"), `Datagrams: ${counts.join(", ")}.`);
  show($("path"), [
    `In the last 20 s the path lost ${(100 * datagrams.loss).toFixed(1)}%.`,
    datagrams.wait_ms ? `A missing datagram is awaited for ${datagrams.wait_ms} ms.` : "Nothing is held back.",
    datagrams.parity_sent ? `${datagrams.parity_sent.toLocaleString()} parity datagrams have been sent.` : "",
  ].join(" ").trim());
}

function showSliders({ ber, delay_ms, loss, reorder_ms }) {
  show($("loss-shown"), ($("loss").ariaValueText = loss ? `${+(100 * loss).toFixed(2)}%` : "none"));
  show($("reorder-shown"), ($("reorder").ariaValueText = `${reorder_ms} ms`));
  show($("ber-shown"), ($("ber").ariaValueText = oneIn(ber)));
  show($("delay-shown"), ($("delay").ariaValueText = `${delay_ms} ms`));
}

// Rows are kept and changed in place, so that a focused link stays focused.
function showTransfers(list, transfers, received) {
  const ids = transfers.map((transfer) => `${list.id}-${transfer.number}`);
  for (const row of [...list.children]) if (!ids.includes(row.id)) row.remove();
  transfers.forEach((transfer, index) => {
    if (!$(ids[index])) {
      list.prepend(Object.assign(document.createElement("li"), { id: ids[index] }));
      const [title, detail, bar, cancel] = ["a", "small", "progress", "button"].map((tag) => document.createElement(tag));
      cancel.textContent = "Cancel";
      cancel.onclick = () => post(`${list.id}/${transfer.number}/cancel`).catch((error) => show($("send-state"), error.message));
      list.firstChild.append(title, detail, bar, cancel);
    }
    const [title, detail, bar, cancel] = $(ids[index]).children;
    bar.value = (received ? transfer.held : transfer.delivered) / (transfer.size || 1);
    bar.ariaLabel = `Progress of ${transfer.name ?? "the message"}`;
    bar.hidden = cancel.hidden = transfer.state !== "moving";
    const state = {
      moving: `${Math.floor(100 * bar.value)}%`,
      complete: received ? "arrived intact" : "delivered",
      failed: "failed",
      cancelled: "cancelled",
    }[transfer.state];
    $(ids[index]).className = transfer.state;
    show(title, transfer.name ?? transfer.text);
    show(detail, `${transfer.size.toLocaleString()} bytes, ${state}`);
    if (received && transfer.name && transfer.state === "complete" && !title.href) {
      Object.assign(title, { href: address(`received/${transfer.number}`), download: transfer.name });
    }
  });
}

function showFrames(update) {
  strips.sent.add(update.sent);
  strips.heard.add(update.heard);
  chart.add(update.sent.length, update.has_audio ? update.reading : null);
  framesWithoutAudio = update.has_audio ? 0 : framesWithoutAudio + update.sent.length;
  $("idle").hidden = framesWithoutAudio < IDLE_FRAMES;
  drawSoon(() => [strips.sent, strips.heard, chart].forEach((picture) => picture.draw()));
}

function showColumns(columns) {
  for (const [direction, history] of Object.entries(histories)) history.add(columns[direction]);
  if (!trunk) return;
  const history = histories[$("direction").value];
  $("trunk-idle").hidden = history.columns.some(({ active }) => active);
  drawSoon(() => {
    drawLoad($("load-chart"), $("load-axis"), history, trunk);
    drawTalkers($("talkers-chart"), $("talkers-axis"), history, trunk.talkers, voice.talker);
  });
}

function drawSoon(draw) {
  if (drawing) return;
  drawing = true;
  requestAnimationFrame(() => {
    drawing = false;
    draw();
  });
}

function onMessage({ data }) {
  if (data instanceof ArrayBuffer) return voice.play(data);
  const message = JSON.parse(data);
  if (message.type !== "update") return voice.hear(message);
  if (message.role) showStatus(message);
  if (message.reading) showFrames(message);
  if (message.columns) showColumns(message.columns);
}

function retry(why) {
  showSync(false, "Not connected");
  showRates(0, 0);
  $("calls").replaceChildren(); // a node that starts again numbers its calls afresh
  showProblem(why);
  setTimeout(connect, RETRY_MS);
}

async function connect() {
  const response = await fetch(address("status")).catch(() => null);
  $("unlock").hidden = response?.status !== 401;
  if (!response) return retry("The node does not answer. It may have stopped.");
  if (response.status === 401) return showSync(false, token ? "Wrong token" : "Locked");
  if (!response.ok) return retry(await response.text());
  sessionStorage.token = token;
  history.replaceState(null, "", location.pathname);
  voice.stun = (await response.json()).stun;
  voice.socket = new WebSocket(address("socket").href.replace(/^http/, "ws"));
  voice.socket.binaryType = "arraybuffer";
  voice.socket.onmessage = onMessage;
  voice.socket.onclose = () => {
    voice.change({ talking: false, listening: false });
    retry("The connection was closed: the node has stopped, or too many consoles are open.");
  };
}

async function send(body, parameters) {
  try {
    if (body.size > maxFileBytes) throw new Error(`a file has at most ${maxFileBytes.toLocaleString()} bytes`);
    await post("send", body, parameters);
    show($("send-state"), "");
    return true;
  } catch (error) {
    show($("send-state"), `Not sent: ${error.message}.`);
    return false;
  }
}

function slide(change) {
  slidAt = performance.now();
  showSliders({ ber: ERROR_RATES[$("ber").value], delay_ms: $("delay").value, loss: $("loss").value / 100, reorder_ms: $("reorder").value });
  post("line", JSON.stringify(change)).catch((error) => showProblem(error.message));
}

function moveLoad(change) {
  slidAt = performance.now();
  showLoad();
  post("load", JSON.stringify(change)).catch((error) => showProblem(error.message));
}

function chooseTalker(number) {
  const talker = Math.min(Math.max(Math.floor(number) || 0, 0), trunk.talkers - 1);
  $("talker").value = talker;
  voice.change({ talker });
}

$("talker").onchange = () => chooseTalker($("talker").valueAsNumber);
$("talkers-chart").onclick = ({ offsetY, target }) => chooseTalker((offsetY / target.clientHeight) * trunk.talkers);
$("in-calls").oninput = () => moveLoad({ talkers: $("in-calls").valueAsNumber });
$("erlangs").oninput = () => moveLoad({ erlangs: $("erlangs").valueAsNumber });
$("activity").oninput = () => moveLoad({ activity: $("activity").valueAsNumber / 100 });
$("talk").onclick = () => voice.change({ talking: !voice.talking });
$("listen").onclick = () => voice.change({ listening: !voice.listening });
$("transport").onchange = () => voice.change({ transport: $("transport").value });
$("rate").oninput = () => {
  const line_kbps = circuitRates[$("rate").value];
  showCircuitRate(line_kbps);
  slide({ line_kbps });
};
$("ber").oninput = () => slide({ ber: ERROR_RATES[$("ber").value] });
$("delay").oninput = () => slide({ delay_ms: $("delay").valueAsNumber });
$("loss").oninput = () => slide({ loss: $("loss").valueAsNumber / 100 });
$("reorder").oninput = () => slide({ reorder_ms: $("reorder").valueAsNumber });
$("choose").onclick = () => $("file").click();
$("file").onchange = async () => {
  const [file] = $("file").files;
  if (file) await send(file, { name: file.name });
  $("file").value = "";
};
$("message-form").onsubmit = async (event) => {
  event.preventDefault();
  if (await send($("message").value)) $("message").value = "";
};
$("unlock").onsubmit = (event) => {
  event.preventDefault();
  token = $("token").value.trim();
  connect();
};
showVoice();
connect();

// The page: keeps a WebSocket to the node, and hands what comes to the parts that show it.

import { address, refusal, session } from "./api.js";
import { callRows, showCalls } from "./calls.js";
import { ReadingChart, Strip } from "./charts.js";
import { $, show } from "./dom.js";
import { STARTING, sentence, showHealth, showNotLive } from "./health.js";
import { History } from "./history.js";
import { showCorrection, showDatagrams, showIp } from "./network.js";
import { showQuality } from "./quality.js";
import { showSharedLine, showTalkerRates } from "./shared.js";
import { showLine, showLoad } from "./sliders.js";
import { showTiles } from "./tiles.js";
import { showTransfers, transferRows } from "./transfers.js";
import { drawLoad, drawLoss, drawTalkers } from "./trunk.js";
import { Voice } from "./voice.js";
import { whoTalksOnCall, whoTalksOnTrunk, whyNothingIsHeard } from "./words.js";

const RETRY_MS = 2000;
// A node sends twenty updates a second. After the first of these the page is stale, and after the second it connects anew.
const STALE_MS = 2000;
const GIVE_UP_MS = 20000;
const IDLE_FRAMES = 500;

const voice = new Voice($("speaker"), showVoice);
let strips, chart, histories;
// The node's latest status, or null while the page is not live.
let status = null;
let directionChosen = false;
let silenceTimer = null;
let drawing = false;
let framesWithoutAudio = IDLE_FRAMES;

// The charts' time is that of the frames that came, so they start afresh after a gap.
function clearPictures() {
  strips = { sent: new Strip($("sent-strip")), heard: new Strip($("heard-strip")) };
  chart = new ReadingChart($("reading"), $("reading-axis"));
  histories = { sent: new History(), heard: new History() };
}

function showVoice() {
  $("talk").ariaPressed = voice.talking;
  $("listen").ariaPressed = voice.listening;
  $("transport").value = voice.transport;
  const call = status?.call;
  const silent = call ? whyNothingIsHeard(call, histories.heard, voice.talker, status.role === "demo") : "Nothing is played while the node does not answer.";
  show($("voice-state"), voice.describe(Boolean(call?.trunk), silent));
}

// One end of a trunk shows one direction at a time, in its tiles and its charts alike. The demo has only one.
function showParts({ role, call, line, wire, health, ...parts }) {
  const trunk = call?.trunk;
  if (trunk && !directionChosen) $("direction").value = role === "rx" && !trunk.load ? "heard" : "sent";
  directionChosen ||= Boolean(trunk);
  const twoWays = trunk && role !== "demo";
  if (!twoWays) $("direction").value = "sent";
  const heard = !twoWays || $("direction").value === "heard";
  // Frames on a serial line or on TCP are in no packets, and the far end reports no loss of them.
  const packets = !call || wire.transport === "udp" || trunk?.line_kbps;
  const has = {
    ...parts, call, line, trunk, twoWays, heard, packets,
    losses: heard || packets,
    stopped: health?.stopped.length,
    demo: role === "demo",
    single: call && !trunk,
    bearers: trunk?.bearers,
    shared: trunk?.line_kbps,
    framed: !trunk?.line_kbps,
    circuit: line?.line_kbps,
    load: trunk?.load,
    model: trunk?.load?.follows_model,
    erlangs: trunk?.load?.erlangs,
    steady: !trunk?.load?.erlangs,
    sent: $("direction").value === "sent",
  };
  for (const part of document.querySelectorAll("[data-needs]")) part.hidden = !part.dataset.needs.split(" ").every((need) => has[need]);
  show($("loss-name"), has.heard ? "The share of the line that was lost on its way" : "The share of the line that the far end reports lost");
}

function showStatus() {
  const { role, call, calls, post, line, datagrams, fec, ip } = status;
  showParts(status);
  showHealth(status, histories.heard.speechLost);
  showDatagrams(datagrams, call ? null : line);
  if (line) showLine(line);
  if (!call) return;
  showQuality(status);
  showTiles(status, histories.heard);
  showTransfers(post, call, role === "demo");
  if (calls) showCalls(calls);
  if (ip) showIp(ip);
  if (fec) showCorrection(fec);
  if (call.trunk) {
    showTrunk(call);
  } else {
    show($("detector"), call.detector);
    show($("who-on-call"), whoTalksOnCall(histories, call, role === "demo"));
  }
  showVoice();
}

function showTrunk({ trunk, in_sync }) {
  const direction = $("direction").value;
  const arriving = in_sync || direction === "sent";
  $("talker").max = trunk.talkers - 1;
  if (voice.talker >= trunk.talkers) chooseTalker(voice.talker);
  show($("who"), whoTalksOnTrunk(arriving ? histories[direction].talking : [], trunk, direction, voice.talking ? voice.talker : null));
  $("trunk-idle").hidden = arriving && histories[direction].columns.some(({ active }) => active);
  show($("trunk-idle"), arriving ? "The trunk is idle this way: nobody is talking." : "Nothing arrives: the line is down.");
  if (trunk.load) showLoad(trunk);
  if (trunk.line_kbps) {
    showSharedLine(trunk);
    showTalkerRates(direction === "sent" ? trunk.talker_kbps : arriving ? histories.heard.kbps : [], voice.talker);
  }
}

function addFrames(update) {
  strips.sent.add(update.sent);
  strips.heard.add(update.heard);
  chart.add(update.sent.length, update.has_audio ? update.reading : null);
  framesWithoutAudio = update.has_audio ? 0 : framesWithoutAudio + update.sent.length;
  $("idle").hidden = framesWithoutAudio < IDLE_FRAMES;
}

function draw() {
  drawing = false;
  if (!status?.call) return;
  const { trunk } = status.call;
  if (!trunk) return [strips.sent, strips.heard, chart].forEach((picture) => picture.draw());
  const history = histories[$("direction").value];
  drawLoad($("load-chart"), $("load-axis"), history, trunk);
  drawLoss($("loss-chart"), status.role === "demo" ? histories.heard : history);
  drawTalkers($("talkers-chart"), $("talkers-axis"), history, trunk.talkers, voice.talker);
}

function onMessage({ data }) {
  if (data instanceof ArrayBuffer) return voice.play(data);
  const message = JSON.parse(data);
  if (message.type !== "update") return voice.hear(message);
  watchForSilence();
  if (message.reading) addFrames(message);
  if (message.columns) {
    histories.sent.add({ ...message.columns.sent, line_lost: status?.wire.far_loss ?? 0 });
    histories.heard.add(message.columns.heard);
  }
  if (message.role) {
    status = message;
    showStatus();
  }
  if (!drawing) requestAnimationFrame(draw);
  drawing = true;
}

function goStale(state, why) {
  status = null;
  clearPictures();
  showNotLive(state, why);
  showVoice();
}

// A hung node, or a dead path to it, closes nothing.
function watchForSilence() {
  clearTimeout(silenceTimer);
  silenceTimer = setTimeout(() => {
    goStale("No answer", `The node has sent nothing since ${new Date(Date.now() - STALE_MS).toLocaleTimeString()}: it has hung, or cannot be reached.`);
    silenceTimer = setTimeout(() => disconnect("The node does not answer."), GIVE_UP_MS);
  }, STALE_MS);
}

function disconnect(why) {
  clearTimeout(silenceTimer);
  voice.socket.onclose = voice.socket.onmessage = null;
  voice.socket.close();
  voice.change({ talking: false, listening: false });
  for (const rows of [callRows, ...Object.values(transferRows)]) rows.clear();
  retry(why);
}

function retry(why, state = "Not connected") {
  goStale(state, why);
  setTimeout(connect, RETRY_MS);
}

async function connect() {
  // A node that is starting would otherwise hold its answer until it runs.
  const atOnce = { headers: { Prefer: "wait=0" }, signal: AbortSignal.timeout(GIVE_UP_MS) };
  const response = await fetch(address("status"), atOnce).catch(() => null);
  $("unlock").hidden = response?.status !== 401;
  if (response?.status === 401) return goStale(session.token ? "Wrong token" : "Locked");
  if (response?.status === 503) {
    const why = await refusal(response);
    return why.startsWith("the node is starting") ? retry(sentence(why), STARTING) : retry(`Refused: ${why}.`);
  }
  if (response && !response.ok) return retry(`Refused: ${await refusal(response)}.`);
  const first = await response?.json().catch(() => null);
  if (!first) return retry("The node does not answer. It may have stopped.");
  sessionStorage.token = session.token;
  history.replaceState(null, "", location.pathname);
  voice.stun = first.stun;
  voice.socket?.close();
  const socket = new WebSocket(address("socket").href.replace(/^http/, "ws"));
  voice.socket = Object.assign(socket, { binaryType: "arraybuffer", onmessage: onMessage });
  socket.onclose = () => socket === voice.socket && disconnect("The connection was closed: the node has stopped, or too many consoles are open.");
  watchForSilence();
}

function chooseTalker(number) {
  if (!status) return;
  const talker = Math.min(Math.max(Math.floor(number) || 0, 0), status.call.trunk.talkers - 1);
  $("talker").value = talker;
  voice.change({ talker });
}

$("direction").onchange = () => status && showStatus();
// While talking, a number counts only when it is finished: on the way to 12, nothing may be said to talker 1.
$("talker").oninput = () => $("talker").value && !voice.talking && chooseTalker($("talker").valueAsNumber);
$("talker").onchange = () => chooseTalker($("talker").valueAsNumber);
$("talkers-chart").onclick = ({ offsetY, target }) => chooseTalker((offsetY / target.clientHeight) * status?.call.trunk.talkers);
$("talk").onclick = () => voice.change({ talking: !voice.talking });
$("listen").onclick = () => voice.change({ listening: !voice.listening });
$("transport").onchange = () => voice.change({ transport: $("transport").value });
$("unlock").onsubmit = (event) => {
  event.preventDefault();
  session.token = $("token").value.trim();
  connect();
};
clearPictures();
showVoice();
connect();

// The tiles of figures. The page gives the period that each covers.

import { $, kbps, percent, show } from "./dom.js";
import { farLossSeconds } from "./health.js";
import { HEAVY_LOSS, hasHarmfulErrors } from "./quality.js";

function showLoss(tile, share, known) {
  show(tile, known ? percent(share) : "–");
  tile.classList.toggle("error", known && share >= HEAVY_LOSS);
}

export function showTiles({ call, wire, echo, quality, fec }, heard) {
  show($("wire-rate"), kbps(wire.recent_kbps));
  // Format 3 reports a damaged packet as one that arrived, so under bit errors its true loss is not known.
  showLoss($("far-loss"), wire.far_loss, call.in_sync && !(call.trunk?.line_kbps && hasHarmfulErrors({ quality, fec })));
  // Only format 3 always reports a small loss.
  if (call.in_sync && !wire.far_loss && !call.trunk?.line_kbps) show($("far-loss"), "< 2%");
  show($("far-loss-period"), `last ${farLossSeconds(call)} s`);
  showLoss($("speech-lost"), heard.speechLost, call.in_sync);
  show($("reclaimed"), percent(Math.max(1 - call.speech_share - (call.trunk?.signalling_share ?? 0), 0), 0));
  show($("sent-rate"), kbps(call.sent_bps / 1000));
  show($("received-rate"), kbps(call.received_bps / 1000));
  show($("retransmissions"), call.retransmissions.toLocaleString());
  show($("sync-losses"), call.sync_losses.toLocaleString());
  show($("playout"), `${call.playout_ms} ms`);
  if (echo) show($("echo"), echo.channels.toLocaleString());
  if (call.trunk) showTrunkTiles(call.trunk, call.in_sync ? `${heard.talking.length}` : "–");
}

function showTrunkTiles(trunk, talkersHeard) {
  show($("active"), `${trunk.active_talkers} of ${trunk.talkers_in_calls}`);
  show($("active-heard"), talkersHeard);
  if (trunk.bearers) show($("busy"), `${trunk.busy_bearers} of ${trunk.bearers}`);
  show($("modems-name"), trunk.format > 1 ? "Voice-band data" : "VBD (format 1)");
  show($("modems"), trunk.modems_without_bearer ? `${trunk.modems} (${trunk.modems_without_bearer} queued)` : `${trunk.modems}`);
  show($("freezeout"), percent(trunk.freezeout, 2));
  show($("theory"), percent(trunk.freezeout_theory, 2));
  show($("freezeouts"), trunk.freezeouts.toLocaleString());
  show($("bits"), trunk.bits_per_sample ? trunk.bits_per_sample.toFixed(2) : "–");
  show($("words-lost-name"), trunk.bearers ? "Assignments lost" : "Periods lost");
  show($("words-lost"), trunk.control_words_lost.toLocaleString());
}

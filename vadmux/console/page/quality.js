// How calls sound, and why. The node measures it over the last ten seconds, for both directions together.

import { $, kbps, percent, show } from "./dom.js";

export const HEAVY_LOSS = 0.05;
// Less than these is not worth a word. The estimate of bit errors fades slowly, and never reaches zero.
const NOTICED_LOSS = 0.001;
const NOTICED_ERRORS = 5e-5;
// Bit errors spoil speech from these rates, without FEC and with it.
const HARMFUL_ERRORS = 3e-4;
const HARMFUL_ERRORS_WITH_FEC = 1e-2;
// Under the first some callers are dissatisfied, and under the second many are.
const GOOD_MOS = 4;
const FAIR_MOS = 3.6;

function lossesOver(least, { concealed, skipped, freezeout, rtp_loss }) {
  return [
    [concealed - skipped, "of the line was lost"],
    [skipped, "of the audio was dropped for lack of CPU"],
    [freezeout, "of the speech sent was frozen out"],
    [rtp_loss, "of the phones' RTP was lost or late"],
  ].filter(([share]) => share >= least).map(([share, fate]) => `${percent(share, share < 0.1 ? 1 : 0)} ${fate}`);
}

export function heavyLosses(quality) {
  return lossesOver(HEAVY_LOSS, quality);
}

export function hasHarmfulErrors({ quality, fec }) {
  return quality.bit_error_rate >= (fec?.strength_received ? HARMFUL_ERRORS_WITH_FEC : HARMFUL_ERRORS);
}

export function showQuality({ quality, call }) {
  const { mos, bit_error_rate, speech_kbps, delay_s, round_trip_s } = quality;
  const scored = call.in_sync && mos !== null;
  const grade = mos >= GOOD_MOS ? "good" : mos >= FAIR_MOS ? "fair" : "poor";
  show($("mos"), scored ? `MOS ${(Math.floor(10 * mos) / 10).toFixed(1)}, ${grade}` : "No score");
  $("mos").className = scored ? grade : "";
  if (!call.in_sync) return show($("causes"), "The line is down.");
  const faults = lossesOver(NOTICED_LOSS, quality);
  const bits = (1 / bit_error_rate).toLocaleString(undefined, { maximumSignificantDigits: 2 });
  if (bit_error_rate >= NOTICED_ERRORS) faults.unshift(`about 1 bit in ${bits} was wrong`);
  show($("causes"), [
    `In the last 10 s, ${faults.join("; ") || "nothing was lost"}.`,
    speech_kbps ? `Speech is sent at ${kbps(speech_kbps)}.` : "",
    `The delay is ${Math.round(1000 * delay_s)} ms${round_trip_s === null ? ", plus the line's own" : ""}.`,
    scored ? "The score is an estimate." : "",
  ].filter(Boolean).join(" "));
}

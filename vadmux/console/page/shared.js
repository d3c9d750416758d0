// Trunk format 3: how the line divides into speech, data and overhead, and each talker's rate.

import { $, kbps, show, sum } from "./dom.js";

// With more talkers than this, their rows are too thin for a number each.
const MOST_RATES_SHOWN = 16;

export function showSharedLine({ codec, period_ms, line_kbps, allowed_kbps, narrowed, recent_kbps }) {
  const used = sum(Object.values(recent_kbps));
  const lacking = narrowed ? Math.max(line_kbps - Math.max(allowed_kbps, used), 0) : 0;
  const parts = { ...recent_kbps, unused: Math.max(line_kbps - used - lacking, 0), lacking };
  for (const [part, rate] of Object.entries(parts)) {
    $(`${part}-bar`).style.width = `${(100 * rate) / Math.max(line_kbps, used)}%`;
    show($(`${part}-kbps`), rate.toFixed(1));
  }
  $("lacking-kbps").parentNode.classList.toggle("absent", !narrowed);
  show($("line-name"), `The ${line_kbps.toLocaleString()} kbps line`);
  show($("line-plan"), `As sent in the last 2 s, in kbps. The codec is ${codec}, in periods of ${period_ms} ms.`);
}

export function showTalkerRates(rates, chosen) {
  const speaking = rates.filter(Boolean);
  show($("talker-rate"), speaking.length ? kbps(sum(speaking) / speaking.length) : "–");
  const listed = rates.length > MOST_RATES_SHOWN ? [chosen] : [...rates.keys()];
  $("talker-rates").replaceChildren(...listed.filter((talker) => rates[talker]).map((talker) => {
    const label = Object.assign(document.createElement("li"), { textContent: kbps(rates[talker]) });
    label.style.top = `${(100 * (talker + 0.5)) / rates.length}%`;
    return label;
  }));
}

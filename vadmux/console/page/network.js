// The cards on datagrams, IP packets and error correction.

import { $, oneIn, show } from "./dom.js";

const DATAGRAM_COUNTS = { lost: "lost", mended: "recovered", reordered: "reordered", unsent: "unsent" };

// A link drops datagrams after it has counted them. As a circuit it passes them on unread, and counts nothing else.
export function showDatagrams(datagrams, link) {
  if (link?.line_kbps) {
    for (const id of ["encrypted", "path"]) show($(id), "");
    return show($("datagrams"), `Datagrams: ${link.dropped.toLocaleString()} dropped here since the start.`);
  }
  const counts = Object.entries(DATAGRAM_COUNTS).map(([name, label]) => `${datagrams[name].toLocaleString()} ${label}`);
  if (link) counts.unshift(`${link.dropped.toLocaleString()} dropped here`);
  show($("encrypted"), datagrams.encrypted ? "Encrypted" : "Not encrypted");
  show($("datagrams"), `Datagrams: ${counts.join(", ")}, since the start.`);
  show($("path"), [
    `In the last 20 s the path${link ? "s to this link" : ""} lost ${(100 * datagrams.loss).toFixed(1)}%.`,
    datagrams.wait_ms ? `A missing datagram is awaited for ${datagrams.wait_ms} ms.` : "Nothing is held back.",
    datagrams.parity_sent ? `${datagrams.parity_sent.toLocaleString()} parity datagrams have been sent.` : "",
  ].join(" ").trim());
}

export function showIp(ip) {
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

export function showCorrection(fec) {
  const states = { corrects: "At both ends", cannot: "Off: the far end has none", unknown: "Asking the far end" };
  show($("fec-state"), states[fec.far_end]);
  show($("fec-rate"), fec.error_rate === null ? "–" : oneIn(fec.error_rate));
  show($("fec-parity"), `${Math.round(100 * fec.parity_share)}% of the line, FEC level ${fec.strength_sent} of 5`);
  show($("fec-counts"), `Bits corrected: ${fec.bits_corrected.toLocaleString()}. Uncorrectable codewords: ${fec.words_failed.toLocaleString()}. Both are since the start.`);
}

// Messages and files: the form that sends them, and the lists of those sent and received.

import { address, post } from "./api.js";
import { $, show, showError } from "./dom.js";
import { Rows, rowButton } from "./rows.js";

const LONG_WAIT_S = 5;
let maxFileBytes = Infinity;

export const transferRows = Object.fromEntries(["sent", "received"].map((list) => [
  list,
  new Rows($(list), { create: (transfer) => newRow(list, transfer), update: (row, transfer) => updateRow(list, row, transfer), retire: forget }),
]));

export function showTransfers(transfers, call, isDemo) {
  maxFileBytes = transfers.max_file_bytes;
  for (const [list, rows] of Object.entries(transferRows)) {
    rows.show(new Map(transfers[list].map((transfer) => [transfer.number, transfer]).reverse()));
  }
  // The demo always keeps data of its own waiting, which is no fault.
  showWait(call, isDemo && !transfers.sent.some(({ state }) => state === "moving"));
}

function showWait({ data_wait_s, data_wait_cause, data_floor_kbps }, onlyTestData) {
  const long = data_wait_s >= LONG_WAIT_S && !onlyTestData;
  const why = {
    line_down: " The line is down.",
    errors: " Errors on the line are damaging its packets.",
    speech: ` Speech is taking the line.${data_floor_kbps ? "" : " With --data-floor-kbps at both ends, data moves under speech too."}`,
  }[data_wait_cause] ?? "";
  const waited = `The oldest byte${onlyTestData ? " of test data" : ""} has waited ${data_wait_s.toFixed(1)} s.`;
  show($("waiting"), data_wait_s ? waited + (long ? why : "") : "No data is waiting.");
  $("waiting").classList.toggle("error", long);
}

function newRow(list, { number }) {
  const [row, title, detail, bar] = ["li", "a", "small", "progress"].map((tag) => document.createElement(tag));
  const cancel = rowButton("Cancel", () => post(`${list}/${number}/cancel`), (why) => showError($("send-state"), `Not cancelled: ${why}.`));
  row.append(title, detail, cancel, bar);
  return row;
}

function updateRow(list, row, transfer) {
  const [title, detail, cancel, bar] = row.children;
  const received = list === "received";
  bar.value = (received ? transfer.held : transfer.delivered) / (transfer.size || 1);
  bar.ariaLabel = `Progress of ${transfer.name ?? "the message"}`;
  bar.hidden = transfer.state !== "moving";
  cancel.classList.toggle("absent", !transfer.can_cancel);
  const state = {
    moving: `${Math.floor(100 * bar.value)}%`,
    complete: received ? "arrived intact" : "delivered",
    failed: "failed",
    unconfirmed: "sent, but no receipt came",
    cancelled: transfer.cancelled_by_far_end ? "cancelled at the far end" : "cancelled",
  }[transfer.state];
  row.className = transfer.state;
  show(title, transfer.name ?? transfer.text);
  show(detail, `${transfer.size.toLocaleString()} bytes, ${state}`);
  if (received && transfer.name && transfer.state === "complete" && !title.href) {
    Object.assign(title, { href: address(`received/${transfer.number}`), download: transfer.name });
  }
}

// The node keeps only the latest transfers.
function forget(row) {
  row.firstChild.removeAttribute("href");
}

async function send(body, parameters) {
  show($("send-state"), "");
  try {
    if (body.size > maxFileBytes) throw new Error(`a file has at most ${maxFileBytes.toLocaleString()} bytes`);
    await post("send", body, parameters);
    return true;
  } catch (error) {
    showError($("send-state"), `Not sent: ${error.message}.`);
    return false;
  }
}

$("choose").onclick = () => $("file").click();
$("file").onchange = () => {
  const [file] = $("file").files;
  if (file) send(file, { name: file.name });
  $("file").value = "";
};
// The box is emptied at once, so that a second Enter has nothing to send. A refused message is put back.
$("message-form").onsubmit = async (event) => {
  event.preventDefault();
  const text = $("message").value;
  $("message").value = "";
  if (text && !(await send(text))) $("message").value = `${text} ${$("message").value}`.trimEnd();
};

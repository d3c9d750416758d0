// The list of calls. Names and numbers are untrusted text, so each is only ever the text of its own element.

import { post } from "./api.js";
import { $, show, showError } from "./dom.js";
import { Rows, rowButton } from "./rows.js";

const DIRECTIONS = { outgoing: "From this end", incoming: "From the far end", made_up: "Synthetic" };
const REFUSALS = {
  no_channel: "with no channel",
  not_admitted: "for freeze-out",
  no_line: "with no line",
  no_peer: "with no peer",
  too_many: "for their rate",
  forbidden: "from hosts not allowed",
  overloaded: "for lack of CPU",
  draining: "while draining",
  unsupported: "as unsupported",
};

export const callRows = new Rows($("calls"), { create: newRow, update: updateRow, retire: markEnded });

export function showCalls({ under_way, free_channels, answered, refused, most_talkers, activity, list }) {
  const causes = Object.entries(refused).filter(([, count]) => count);
  const refusals = causes.map(([cause, count]) => `${count.toLocaleString()} ${REFUSALS[cause] ?? cause}`);
  const soFar = [
    `Answered since the start: ${answered.toLocaleString()}. Refused: ${refusals.join(", ") || "none"}.`,
    most_talkers === null ? "" : `At ${Math.round(100 * activity)}% activity it admits up to ${most_talkers} talkers.`,
    list.length < under_way ? `The first ${list.length} are listed.` : "",
  ];
  show($("calls-now"), `${under_way} under way, ${free_channels} channel${free_channels === 1 ? "" : "s"} free`);
  show($("calls-so-far"), soFar.join(" ").trim());
  callRows.show(new Map(list.map((call) => [call.id, call])));
}

function newRow(call) {
  const [row, title, detail] = ["li", "span", "small"].map((tag) => document.createElement(tag));
  const isolated = (textContent) => Object.assign(document.createElement("bdi"), { textContent });
  if (call.direction === "made_up") title.append(`Call ${call.id}`);
  else title.append(isolated(call.name), " ", isolated(call.caller || "unknown"), " → ", isolated(call.called || "no number"));
  const button = rowButton("End", () => post(`calls/${call.id}/end`), (why) => showError($("calls-state"), `Not ended: ${why}.`));
  button.ariaLabel = `End: ${title.textContent.trim()}`;
  row.append(title, detail, button);
  return row;
}

function updateRow(row, call) {
  const time = `${Math.floor(call.seconds / 60)}:${String(call.seconds % 60).padStart(2, "0")}`;
  show(row.children[1], `${DIRECTIONS[call.direction]}, channel ${call.channel}, ${call.state} ${time}`);
  if (row.dataset.unlisted) row.children[2].disabled = false;
  delete row.dataset.unlisted;
}

// Only the first calls are listed, so one may leave the list and come back.
function markEnded(row) {
  show(row.children[1], "Ended");
  row.children[2].disabled = true;
  row.dataset.unlisted = true;
}

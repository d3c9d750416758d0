// The list of calls. Names and numbers are untrusted text, so each is only ever the text of its own element.

const DIRECTIONS = { outgoing: "From this end", incoming: "From the far end", made_up: "Synthetic" };
const REFUSALS = {
  no_channel: "with no channel",
  not_admitted: "for freeze-out",
  no_line: "with no line",
  no_peer: "with no peer",
  too_many: "for their rate",
  forbidden: "from hosts not allowed",
  unsupported: "as unsupported",
};

export function describeCalls({ under_way, free_channels, answered, refused, most_talkers, activity, list }) {
  const causes = Object.entries(refused).filter(([, count]) => count);
  const refusals = causes.map(([cause, count]) => `${count.toLocaleString()} ${REFUSALS[cause] ?? cause}`);
  const soFar = [
    `Answered: ${answered.toLocaleString()}. Refused: ${refusals.join(", ") || "none"}.`,
    most_talkers === null ? "" : `At ${Math.round(100 * activity)}% activity it admits up to ${most_talkers} talkers.`,
    list.length < under_way ? `The first ${list.length} are listed.` : "",
  ];
  return [`${under_way} under way, ${free_channels} channel${free_channels === 1 ? "" : "s"} free`, soFar.join(" ").trim()];
}

function newRow(call, end) {
  const [row, title, detail, button] = ["li", "span", "small", "button"].map((tag) => document.createElement(tag));
  const isolated = (textContent) => Object.assign(document.createElement("bdi"), { textContent });
  if (call.direction === "made_up") title.append(`Call ${call.id}`);
  else title.append(isolated(call.name), " ", isolated(call.caller || "unknown"), " → ", isolated(call.called || "no number"));
  Object.assign(button, { textContent: "End", ariaLabel: `End: ${title.textContent.trim()}`, onclick: () => end(call.id) });
  row.append(title, detail, button);
  return Object.assign(row, { id: `call-${call.id}` });
}

// Rows are changed in place, so that a button keeps its focus. Under the pointer, the row of a call that has
// ended stays where it is, and new rows go last: otherwise a click could end the wrong call.
export function showCallList(list, calls, show, end) {
  const ids = new Set(calls.map((call) => `call-${call.id}`));
  const pointedAt = matchMedia("(hover: hover)").matches && list.matches(":hover");
  for (const row of [...list.children].filter((each) => !ids.has(each.id))) {
    if (!pointedAt) row.remove();
    show(row.children[1], "Ended");
    row.children[2].disabled = true;
  }
  calls.forEach((call, place) => {
    const row = document.getElementById(`call-${call.id}`) ?? list.appendChild(newRow(call, end));
    if (!pointedAt && list.children[place] !== row) list.insertBefore(row, list.children[place]);
    const time = `${Math.floor(call.seconds / 60)}:${String(call.seconds % 60).padStart(2, "0")}`;
    show(row.children[1], `${DIRECTIONS[call.direction]}, channel ${call.channel}, ${call.state} ${time}`);
    row.children[2].disabled = false;
  });
}

// The head of the page: whether all is well, and if not, what is wrong.

import { $, kbps, percent, show } from "./dom.js";

export const HEAVY_LOSS = 0.05;
export const STARTING = "Starting";
const ROLES = {
  demo: "Two nodes and the line between them. What you say or send goes in at tx, and comes out at rx.",
  link: "The simulated line between two nodes.",
  tx: "One end of the line. What you say or send goes to the far end, and you hear what comes from there.",
};

// The node words its problems for its log. Some begin with a file's name, which must keep its case.
export function sentence(problem) {
  return problem.replace(/^t(?=h(e|is) )/, "T").replace(/\.?$/, ".");
}

function showState(text, grade, problem) {
  show($("sync"), text);
  $("sync").className = `pill ${grade}`;
  show($("problem"), problem);
  $("problem").hidden = !problem;
}

export function showHealth({ role, call, line, wire }, speechLost) {
  document.body.classList.remove("stale");
  show($("role"), role);
  show($("about"), ROLES[role] ?? ROLES.tx);
  if (!call) return line.up ? showState("Both nodes heard", "good", "") : showState("Waiting for a node", "bad", "");
  if (!call.in_sync) return showState("No sync", "bad", call.problem ? sentence(call.problem) : call.waiting_for ? `Waiting for ${call.waiting_for}.` : "");
  const losing = speechLost >= HEAVY_LOSS;
  const problems = [
    call.problem && sentence(call.problem),
    call.trunk?.narrowed && `The circuit has narrowed: at most ${kbps(wire.allowed_kbps)} are sent, of ${kbps(wire.most_kbps)}.`,
    losing && `${percent(speechLost, 0)} of the speech to be received in the last 10 s was lost.`,
    wire.far_loss >= HEAVY_LOSS && `The far end is losing ${percent(wire.far_loss, 0)} of what is sent.`,
  ].filter(Boolean);
  showState(losing ? "Losing speech" : "In sync", losing ? "bad" : problems.length ? "troubled" : "good", problems.join(" "));
}

// Nothing that the node said before may pass for its present state.
export function showNotLive(state, why = "") {
  document.body.classList.add("stale");
  for (const figure of document.querySelectorAll(".tiles dd, [data-live]")) show(figure, "–");
  if (state === STARTING) return showState(state, "troubled", `${why} This page comes alive by itself.`);
  showState(state, "bad", why && `${why} This page is not live.`);
}

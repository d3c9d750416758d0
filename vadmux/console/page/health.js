// The head of the page: whether all is well, and if not, what is wrong.

import { $, kbps, percent, show } from "./dom.js";
import { HEAVY_LOSS, hasHarmfulErrors, heavyLosses } from "./quality.js";

export const STARTING = "Starting";
const ROLES = {
  demo: "Two nodes and the line between them. What you say or send goes in at tx, and comes out at rx.",
  link: "The simulated line between two nodes.",
  tx: "One end of the line. What you say or send goes to the far end, and you hear what comes from there.",
};

// The node words its problems for its log. Some begin with a file's name, which must keep its case.
export function sentence(problem) {
  return problem.replace(/^(the|this|call) /, (word) => word[0].toUpperCase() + word.slice(1)).replace(/\.?$/, ".");
}

function showState(text, grade, problem) {
  show($("sync"), text);
  $("sync").className = `pill ${grade}`;
  show($("problem"), problem);
  $("problem").hidden = !problem;
}

// The far end measures its loss over so many seconds.
export const farLossSeconds = ({ trunk }) => (trunk?.line_kbps ? 2 : 20);

export function showHealth(status, speechLost) {
  const { role, call, line, wire, health, quality } = status;
  document.body.classList.remove("stale");
  show($("role"), role);
  show($("about"), ROLES[role] ?? ROLES.tx);
  if (!call) return line.up ? showState("Both nodes heard", "good", "") : showState("Waiting for a node", "bad", "");
  show($("stopped"), health.stopped.map(sentence).join("\n"));
  const problems = health.problems.map(sentence);
  if (!call.in_sync) {
    // When the ends disagree, that is both the problem and what the node waits for.
    const waits = call.waiting_for && !health.problems.some((problem) => call.waiting_for.includes(problem));
    return showState("No sync", "bad", [...(waits ? [`Waiting for ${call.waiting_for}.`] : []), ...problems].join(" "));
  }
  // The loss of speech that was to be heard says more than that of the line that it came on.
  const losses = speechLost >= HEAVY_LOSS
    ? [`${percent(speechLost, 0)} of the speech to be received was lost`, ...heavyLosses({ ...quality, concealed: 0 })]
    : heavyLosses(quality);
  const losing = Math.max(speechLost, quality.freezeout, quality.rtp_loss) >= HEAVY_LOSS;
  const text = [
    ...problems,
    hasHarmfulErrors(status) && "The line has bit errors that spoil speech.",
    call.trunk?.narrowed && `The circuit has narrowed: at most ${kbps(wire.allowed_kbps)} are sent, of ${kbps(wire.most_kbps)}.`,
    losses.length && `In the last 10 s, ${losses.join("; ")}.`,
    wire.far_loss >= HEAVY_LOSS && `The far end lost ${percent(wire.far_loss, 0)} of the last ${farLossSeconds(call)} s sent.`,
  ].filter(Boolean).join(" ");
  if (health.failing) showState("Failing", "bad", text);
  else if (losing) showState("Losing speech", "bad", text);
  else showState(health.draining ? "Draining" : "In sync", text ? "troubled" : "good", text);
}

// Nothing that the node said before may pass for its present state.
export function showNotLive(state, why = "") {
  document.body.classList.add("stale");
  for (const figure of document.querySelectorAll(".tiles dd, [data-live]")) show(figure, "–");
  if (state === STARTING) return showState(state, "troubled", `${why} This page comes alive by itself.`);
  showState(state, "bad", why && `${why} This page is not live.`);
}

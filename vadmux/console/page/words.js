// Says in words who is talking, and whether the listener has anything to hear.

const MOST_NAMED = 6;
const SOURCES = { microphone: "a console's microphone", file: "a recording", phone: "a phone", other: "a program" };
const list = new Intl.ListFormat("en-GB");

export function whoTalksOnTrunk(talking, { load }, direction, ownTalker) {
  const named = [...talking.slice(0, MOST_NAMED).map(String), ...(talking.length > MOST_NAMED ? [`${talking.length - MOST_NAMED} more`] : [])];
  const synthetic = load?.erlangs ? "The synthetic calls are this node's own." : "Free channels have synthetic talkers.";
  const where = talking.length ? `They are at ${direction === "heard" ? "the far" : "this"} end.` : "";
  return [
    `Talking now: ${talking.length ? `talker${talking.length > 1 ? "s" : ""} ${list.format(named)}` : "nobody"}.`,
    direction !== "heard" && load ? synthetic : where,
    direction !== "heard" && ownTalker !== null ? `You are talker ${ownTalker}.` : "",
  ].filter(Boolean).join(" ");
}

export function whoTalksOnCall({ sent, heard }, { source, in_sync }, isDemo) {
  const talking = [
    sent.talking.length && `${SOURCES[source] ?? "someone"} at ${isDemo ? "tx" : "this end"}`,
    !isDemo && in_sync && heard.talking.length && "the far end",
  ].filter(Boolean);
  return `Talking now: ${list.format(talking) || "nobody"}.`;
}

// Null while the listener's talker is being played.
export function whyNothingIsHeard({ in_sync, trunk }, heard, talker, isDemo) {
  if (!in_sync) return "Nothing is played while the line is down.";
  if (!trunk || heard.carried(talker)) return null;
  return `No speech of talker ${talker} has arrived${isDemo ? "" : " from the far end"} in the last 10 s.`;
}

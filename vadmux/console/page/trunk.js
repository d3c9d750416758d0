// A trunk's talkers against its room, over the last ten seconds.

import { cleared, colour, drawAxis, roundValues } from "./charts.js";

const COLOURS = { s: "--speech", b: "--fewer-bits", f: "--lost", l: "--missed", m: "--good" };

export function drawLoad(canvas, axis, history, { bearers }) {
  const pen = cleared(canvas);
  const most = Math.max(bearers ? 1.25 * bearers : 4, (bearers ?? 0) + 1, ...history.columns.map(({ active }) => active));
  const y = (talkers) => 1 - (0.95 * talkers) / most;
  drawAxis(pen, axis, roundValues(0, most, 1), y);
  const colours = Object.fromEntries(Object.entries(COLOURS).map(([letter, name]) => [letter, colour(name)]));
  for (const [{ counts }, x, width] of history.across(canvas)) {
    let below = 0;
    for (const [letter, count] of Object.entries(counts)) {
      pen.fillStyle = colours[letter];
      pen.fillRect(x, y(below + count) * canvas.height, width, (y(below) - y(below + count)) * canvas.height);
      below += count;
    }
  }
  if (!bearers) return;
  pen.fillStyle = colour("--text");
  pen.fillRect(0, y(bearers) * canvas.height - devicePixelRatio / 2, canvas.width, devicePixelRatio);
}

export function drawLoss(canvas, history) {
  const pen = cleared(canvas);
  pen.fillStyle = colour("--missed");
  for (const [{ line_lost }, x, width] of history.across(canvas)) {
    if (line_lost) pen.fillRect(x, canvas.height, width, -Math.max(line_lost * canvas.height, 2 * devicePixelRatio));
  }
}

export function drawTalkers(canvas, axis, history, count, chosen) {
  const pen = cleared(canvas);
  const row = canvas.height / count;
  const gap = row >= 4 * devicePixelRatio ? devicePixelRatio : 0;
  const y = (talker) => Math.round(talker * row);
  drawAxis(null, axis, count > 1 ? roundValues(0, count - 1, 1) : [0], (talker) => (talker + 0.5) / count);
  pen.fillStyle = colour("--edge");
  pen.fillRect(0, y(chosen), canvas.width, Math.max(row, 1));
  // Where there are more talkers than lines of pixels, only some are drawn, but every freeze-out is.
  const stride = Math.ceil(1 / row);
  for (const [letter, name] of Object.entries(COLOURS)) {
    pen.fillStyle = colour(name);
    for (const [{ talkers }, x, width] of history.across(canvas)) {
      for (let talker = talkers.indexOf(letter); talker >= 0; talker = talkers.indexOf(letter, talker + 1)) {
        if (letter === "f" || talker % stride === 0) pen.fillRect(x, y(talker), width, Math.max(y(talker + 1) - y(talker) - gap, 1));
      }
    }
  }
}

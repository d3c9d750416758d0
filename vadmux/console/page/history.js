// What became of one direction's talkers over the last ten seconds. One call has a single talker.

import { FRAMES_SHOWN } from "./charts.js";
import { sum } from "./dom.js";

// Voice-band data, speech, speech with fewer bits, frozen out, and lost on the line.
const TALKING = "msbfl";

// Each column is one update: a letter for each talker at that moment, and the losses since the column before.
export class History {
  columns = [];
  frame = 0;
  // In format 3, each talker's rate.
  kbps = [];

  add({ talkers, frames, kbps, ...losses }) {
    this.kbps = kbps ?? this.kbps;
    if (!frames) return;
    const counts = Object.fromEntries([...TALKING].map((letter) => [letter, talkers.split(letter).length - 1]));
    this.columns.push({ start: this.frame, end: (this.frame += frames), talkers, counts, active: sum(Object.values(counts)), ...losses });
    while (this.columns[0].end < this.frame - FRAMES_SHOWN) this.columns.shift();
  }

  get talking() {
    return [...(this.columns.at(-1)?.talkers ?? "")].flatMap((letter, talker) => (TALKING.includes(letter) ? [talker] : []));
  }

  get speechLost() {
    return sum(this.columns.map((column) => column.speech_lost)) / (sum(this.columns.map((column) => column.speech)) || 1);
  }

  carried(talker) {
    return this.columns.some(({ talkers }) => "msb".includes(talkers[talker]));
  }

  // The columns, each with its place and width on a canvas.
  *across({ width }) {
    const x = (frame) => Math.round((1 - (this.frame - frame) / FRAMES_SHOWN) * width);
    for (const column of this.columns) yield [column, x(column.start), x(column.end) - x(column.start)];
  }
}

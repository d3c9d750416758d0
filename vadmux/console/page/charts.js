// The strips of frames and the detector's chart, on one time axis.

export const FRAMES_SHOWN = 5000;
const COLOURS = { s: "--speech", d: "--data", i: "--idle", l: "--lost" };

export function colour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(name);
}

export function cleared(canvas) {
  canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
  canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
  return canvas.getContext("2d");
}

// Writes the values beside a chart, and with a pen rules a line at each. `y` gives a value's place, from 0 to 1.
export function drawAxis(pen, list, values, y) {
  if (pen) {
    pen.fillStyle = colour("--edge");
    for (const value of values) pen.fillRect(0, Math.round(y(value) * pen.canvas.height), pen.canvas.width, 1);
  }
  list.replaceChildren(...values.map((value) => {
    const label = Object.assign(document.createElement("li"), { textContent: shortNumber(value) });
    label.style.top = `${100 * y(value)}%`;
    return label;
  }));
}

function shortNumber(value) {
  const size = Math.abs(value);
  return (size && (size < 0.01 || size >= 1e5) ? value.toExponential(0) : String(+value.toPrecision(4))).replace("-", "−");
}

// About four values between two others, at steps of 1, 2 or 5 times a power of ten.
export function roundValues(low, high, leastStep = 0) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 4));
  const step = Math.max(leastStep, power * [1, 2, 5, 10].find((factor) => factor * power >= (high - low) / 5));
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
}

export class Strip {
  letters = "";

  constructor(canvas) {
    this.canvas = canvas;
  }

  add(letters) {
    this.letters = (this.letters + letters).slice(-FRAMES_SHOWN);
  }

  draw() {
    const pen = cleared(this.canvas);
    const x = (index) => Math.round((1 - (this.letters.length - index) / FRAMES_SHOWN) * this.canvas.width);
    for (const [letter, name] of Object.entries(COLOURS)) {
      pen.fillStyle = colour(name);
      for (const run of this.letters.matchAll(new RegExp(`${letter}+`, "g"))) {
        const width = x(run.index + run[0].length) - x(run.index);
        pen.fillRect(x(run.index), 0, letter === "l" ? Math.max(1, width) : width, this.canvas.height);
      }
    }
  }
}

export class ReadingChart {
  points = [];
  frame = 0;

  constructor(canvas, axis) {
    this.canvas = canvas;
    this.axis = axis;
  }

  // With no reading, the detector was resting.
  add(frames, reading) {
    this.frame += frames;
    this.points = this.points.filter((point) => point.frame > this.frame - FRAMES_SHOWN);
    this.points.push({ frame: this.frame, reading });
  }

  draw() {
    const pen = cleared(this.canvas);
    const { width, height } = this.canvas;
    const values = this.points.flatMap((point) => point.reading ?? []);
    const low = values.length ? Math.min(...values) : 0;
    const highest = Math.max(...values);
    const high = highest > low ? highest : low + 1;
    // Each detector has its own units. Those that span decades get a logarithmic axis.
    const spansDecades = low > 0 && high > 100 * low;
    const scale = spansDecades ? Math.log10 : (value) => value;
    const y = (value) => 0.92 - (0.84 * (scale(value) - scale(low))) / (scale(high) - scale(low));
    const marks = roundValues(scale(low), scale(high), spansDecades ? 1 : 0);
    drawAxis(pen, this.axis, values.length ? marks.map((mark) => (spansDecades ? 10 ** mark : mark)) : [], y);
    for (const [index, name, thickness, dashes] of [[2, "--faint", 1, [4, 3]], [1, "--text", 1, []], [0, "--speech", 2, []]]) {
      pen.beginPath();
      pen.strokeStyle = colour(name);
      pen.lineWidth = thickness * devicePixelRatio;
      pen.lineJoin = "round";
      pen.setLineDash(dashes.map((length) => length * devicePixelRatio));
      this.points.forEach(({ frame, reading }, place) => {
        if (!reading) return;
        const spot = [(1 - (this.frame - frame) / FRAMES_SHOWN) * width, y(reading[index]) * height];
        if (this.points[place - 1]?.reading) pen.lineTo(...spot);
        else pen.moveTo(...spot);
      });
      pen.stroke();
    }
  }
}

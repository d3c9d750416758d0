// The strips of frames and the detector's chart, on one time axis.

const FRAMES_SHOWN = 5000;
const COLOURS = { s: "--speech", d: "--data", i: "--idle", l: "--lost" };

function colour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(name);
}

function cleared(canvas) {
  canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
  canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
  return canvas.getContext("2d");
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

  constructor(canvas) {
    this.canvas = canvas;
  }

  add(frames, reading) {
    this.frame += frames;
    this.points = this.points.filter((point) => point.frame > this.frame - FRAMES_SHOWN);
    this.points.push({ frame: this.frame, reading });
  }

  draw() {
    const pen = cleared(this.canvas);
    const { width, height } = this.canvas;
    // Each detector has its own units. Those that span decades get a logarithmic axis.
    const values = this.points.flatMap((point) => point.reading);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    const scale = low > 0 && high > 10 * low ? Math.log : (value) => value;
    const y = (value) => height * (0.92 - (0.84 * (scale(value) - scale(low))) / (scale(high) - scale(low) || 1));
    for (const [index, name, thickness, dashes] of [[2, "--faint", 1, [4, 3]], [1, "--text", 1, []], [0, "--speech", 2, []]]) {
      pen.beginPath();
      pen.strokeStyle = colour(name);
      pen.lineWidth = thickness * devicePixelRatio;
      pen.lineJoin = "round";
      pen.setLineDash(dashes.map((length) => length * devicePixelRatio));
      for (const point of this.points) {
        pen.lineTo((1 - (this.frame - point.frame) / FRAMES_SHOWN) * width, y(point.reading[index]));
      }
      pen.stroke();
    }
  }
}

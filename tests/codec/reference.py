"""The two-band coder as docs/formats/frame.md states it: one float32 at a time, with no kernel's code."""

import math

import numpy as np

f = np.float32
HALF = [78, -194, -128, 646, 46, -1545, 451, 3151, -1993, -6514, 7914, 30850]
TAPS = [f(tap) / f(65536) for tap in HALF + HALF[::-1]]
CURVES = {2: (240, 28, 106), 3: (239, 58, 104), 4: (233, 78, 103), 5: (227, 92, 103)}
SILENT, LOST = 3, 4


def _polyphase(values):
    padded = [f(0)] * 22 + list(values)
    for first in range(0, len(values), 2):
        even = odd = f(0)
        for tap in range(0, 24, 2):
            even += padded[first + tap] * TAPS[tap]
            odd += padded[first + tap + 1] * TAPS[tap + 1]
        yield even, odd


def split(samples):
    """Pairs of a low and a high sample."""
    return [(odd + even, odd - even) for even, odd in _polyphase(samples)]


def merge(pairs):
    mixed = [value for low, high in pairs for value in (low + high, low - high)]
    return np.array([value for even, odd in _polyphase(mixed) for value in (odd + odd, even + even)], f)


class Band:
    def __init__(self, bits, order, shaping):
        self.full_bits, self.order, self.shaping = bits, order, f(shaping)
        self.log_step, self.quiet_frames = f(-14), 0
        self.forget()

    def forget(self):
        self.prediction = self.feedback = f(0)
        self.backward, self.cross, self.power, self.reflection = np.zeros((4, self.order), f)

    def start_frame(self, mode):
        self.mode, self.samples_done = mode, 0
        bits = max(self.full_bits - mode, 2)
        self.cells = 1 << (bits - 1)
        self.slope, self.bend, self.mean = (f(value) / f(128) for value in CURVES[bits])

    def step(self):
        bits = int((self.log_step + f(127)) * f(1 << 23))
        return np.int32(bits).view(f)

    def encode(self, sample, mark):
        target, step = sample + self.feedback, self.step()
        code = self.quantize(target, mark)
        self.feedback = min(max(self.decode(code) - target, -step), step) * self.shaping
        return code

    def quantize(self, sample, mark):
        if self.mode >= SILENT:
            return 0
        error, cells = sample - self.prediction, f(self.cells)
        position = cells * abs(error) / (self.slope * self.step() + self.bend * abs(error))
        position = min(position, cells - f(0.5))
        cell = math.floor(position)
        if mark is not None:
            cell = min(math.floor(max(position + f(0.5 - mark), 0)), self.cells - 1) // 2 * 2 + mark
        return cell + self.cells * bool(error < 0)

    def decode(self, code):
        step = self.step()
        if self.mode >= SILENT:
            sample = self.prediction * f(7 / 8)
            self.log_step -= f(1 / 128)
        else:
            centre = f(code % self.cells + 0.5)
            level = self.slope * centre / (f(self.cells) - self.bend * centre)
            sample = self.prediction + level * (-step if code & self.cells else step)
            bias = f(-8 / 64) - self.mean * f(9 / 32)
            self.log_step = self.log_step * f(63 / 64) + bias + level * f(9 / 32)
        self.log_step = min(max(self.log_step, f(-18)), f(0))
        sample = min(max(sample, f(-2)), f(2))
        self.predict(sample)
        self.samples_done += 1
        if self.samples_done % 3 == 0:
            self.power += step * step * f(3 / 32)
            self.reflection = (self.cross + self.cross) / self.power
            self.cross *= f(59 / 64)
            self.power *= f(59 / 64)
        return sample

    def predict(self, sample):
        forward = backward = sample
        self.prediction = f(0)
        for stage in range(self.order):
            delayed, reflection = self.backward[stage], self.reflection[stage]
            self.power[stage] += forward * forward + delayed * delayed
            self.cross[stage] += forward * delayed
            self.backward[stage] = backward * f(117 / 128)
            self.prediction += reflection * self.backward[stage]
            forward, backward = forward - reflection * delayed, delayed - reflection * forward

    def end_frame(self):
        self.quiet_frames = self.quiet_frames + 1 if self.mode >= SILENT else 0
        if self.quiet_frames >= 4:
            self.forget()
            if self.mode == SILENT:
                self.log_step = f(-14)


def _frames(modes):
    bands = Band(5, 6, 1 / 8), Band(4, 2, -3 / 4)
    for frame, mode in enumerate(modes):
        for band in bands:
            band.start_frame(int(mode))
        yield frame, bands
        for band in bands:
            band.end_frame()


def encode(samples, modes, marks):
    """Codes as [frame, 24]."""
    values, codes = np.reshape(split(samples), (-1, 24)), np.zeros((len(modes), 24), int)
    for frame, bands in _frames(modes):
        for position in range(24):
            mark = int(marks[frame]) if position == 23 else None
            codes[frame, position] = bands[position % 2].encode(values[frame, position], mark)
    return codes


def decode(codes, modes):
    values = [
        bands[position % 2].decode(int(code))
        for frame, bands in _frames(modes)
        for position, code in enumerate(codes[frame])
    ]
    return merge(np.reshape(values, (-1, 2)))

"""ADPCM on a bank of vector lanes (see vadmux/lanes.py). Each lane codes one band of one channel.

The step size follows Jayant's rule in the log domain. It leaks toward a fixed value, so the effect of a bit
error dies away. The quantizer is a companding curve instead of a table, since table look-ups are slow in
vector code.

The encoder can feed each quantizing error into the next sample. This noise shaping moves the noise in a band
toward the end where speech masks it. The decoder needs no knowledge of it.

One kernel both encodes and decodes. Only the source of the code differs, so the two ends cannot drift apart.
"""

import numpy as np

from vadmux.codec.tables import QUANTIZERS
from vadmux.jit import bank_kernel, inline, kernel_input
from vadmux.lanes import (
    WIDTH,
    Lanes,
    bits_of_float,
    fill,
    float_from_bits,
    get,
    lane,
    load,
    maximum,
    minimum,
    narrowed,
    new_state,
    put,
    rearranged,
    store,
    to_float,
    truncate,
    where,
)
from vadmux.units import Array, Bytes, Ints, Samples

# A channel's mode in a frame. Modes 1 and 2 drop that many bits from every sample.
FULL_RATE, SILENT, LOST = 0, 3, 4
# Modes -1 to -5 are the bit-rate modes that trunks and FEC use. They take bits from the high band first.
# Entry n has the bits that mode -n takes from each low-band sample and each high-band sample.
RATE_MODES = ((0, 0), (0, 1), (0, 2), (1, 2), (2, 2), (2, 4))
# In those modes the decoder smooths its output. It moves each sample this share of the way toward its
# prediction, by the band's number of bits. Smoothing is outside the prediction loop, so the encoder need not
# mirror it. A band with no bits plays its prediction.
SMOOTHING = {2: 5 / 32, 3: 5 / 32, 4: 1 / 16}
# In those modes, a band of two bits sounds better with less noise shaping and a finer step.
SHAPING_AT_2_BITS, EXTRA_MEAN_AT_2_BITS = 2 / 3, 12 / 128
NO_MARKS = np.zeros(0, np.uint8)

# Step sizes are kept as the log2 of a fraction of full scale.
STEP_GAIN = 9 / 32
STEP_LEAK = 1 / 64
STEP_CENTRE, STEP_MIN, STEP_MAX, FLUSHED_STEP = -8.0, -18.0, 0.0, -14.0
STEP_FALL_WITHOUT_CODES = 1 / 128
LIMIT = 2.0
FLUSH_DECAY = 7 / 8
FLUSH_FRAMES = 4

MAX_ORDER = 6
ADAPT_EVERY = 3
MEMORY = 59 / 64
DAMPING = 117 / 128
NOISE_FLOOR = 3 / 32

# The rows that `listen` returns for each stretch of samples. They are the sums of the log step, the squared
# signal and the squared prediction error, and then the predictor's reflection coefficients.
STEP_SUM, SIGNAL_ENERGY, ERROR_ENERGY, REFLECTIONS = range(4)
STATE_ROWS = REFLECTIONS + MAX_ORDER
# The detector's encoder (`listen`) removes what is below 60 Hz, or a DC offset would set its step.
OFFSET_RATE = 1 / 16
# That encoder meets no bit errors, so its step does not leak. The step then tracks any input gain exactly.
LISTENING_STEP_MIN = -23.0
_NEGLIGIBLE = 1e-12

_ENCODE, _DECODE, _MEASURE, _LISTEN = range(4)
# A lane's state: its settings, the mode and quantizer for this frame, and what adapts.
_FULL_BITS, _ORDER, _FULL_SHAPING, _TAKES_MARKS = range(4)
_MODE, _CELLS, _SLOPE, _BEND, _STEP_KEEP, _STEP_BIAS, _CARRY = range(4, 11)
_SHAPING, _SMOOTHING, _OFFSET, _SUMS = range(11, 15)
_LOG_STEP, _QUIET_FRAMES, _PREDICTION, _FEEDBACK, _LATTICE = range(17, 22)
# The variables of each lattice stage.
_BACKWARD, _CROSS, _POWER, _REFLECTION, _STAGE_SIZE = range(5)
_CURVES = np.array([QUANTIZERS[bits] for bits in range(2, 6)], np.float32) / np.float32(128)
_RATE_MODES = np.array(RATE_MODES, np.float32)
_SMOOTHINGS = np.array([SMOOTHING.get(bits, 0) for bits in range(6)], np.float32)


@inline
def _predict(state: Samples, group: int, end: int, sample: Lanes, step: Lanes, adapting: bool) -> Lanes:
    """Pass a decoded sample through the lattice predictor, and return the prediction of the next sample.
    Damping makes the effect of a bit error die away.

    Burg's rule keeps each reflection within ±1, so the predictor is stable whatever codes arrive.
    """
    forward = backward = sample
    prediction, floor, stages_left = fill(0.0), step * step * NOISE_FLOOR, get(state, group, _ORDER)
    for stage in range(_LATTICE, end, _STAGE_SIZE):
        delayed, reflection = get(state, group, stage + _BACKWARD), get(state, group, stage + _REFLECTION)
        power = get(state, group, stage + _POWER) + (forward * forward + delayed * delayed)
        cross = get(state, group, stage + _CROSS) + forward * delayed
        if adapting:
            power += floor
            put(state, group, stage + _REFLECTION, where(stages_left > 0.0, (cross + cross) / power, 0.0))
            cross, power, stages_left = cross * MEMORY, power * MEMORY, stages_left - 1.0
        put(state, group, stage + _POWER, power)
        put(state, group, stage + _CROSS, cross)
        damped = backward * DAMPING
        put(state, group, stage + _BACKWARD, damped)
        prediction += reflection * damped
        forward, backward = forward - reflection * delayed, delayed - reflection * forward
    return prediction


@inline
def _flush_quiet_lanes(state: Samples, group: int, end: int) -> None:
    """Flush the lanes that have had no speech for FLUSH_FRAMES, so both ends start a talkspurt alike."""
    mode = get(state, group, _MODE)
    quiet = where(mode < SILENT, 0.0, minimum(get(state, group, _QUIET_FRAMES) + 1.0, FLUSH_FRAMES))
    put(state, group, _QUIET_FRAMES, quiet)
    flushed = quiet == FLUSH_FRAMES
    put(
        state, group, _LOG_STEP, where(flushed & (mode == SILENT), FLUSHED_STEP, get(state, group, _LOG_STEP))
    )
    for variable in range(_PREDICTION, end):
        put(state, group, variable, where(flushed, 0.0, get(state, group, variable)))


@inline
def _curve(curves: Samples, bits: Lanes, column: int) -> Lanes:
    value = fill(curves[0, column])
    for row in range(1, 4):
        value = where(bits == row + 2, curves[row, column], value)
    return value


@inline
def _marked(position: Lanes, cells: Lanes, mark: int) -> Lanes:
    """The nearest quantizer cell whose lowest bit equals the mark (see wire/scrambler.py)."""
    return minimum(truncate(maximum(position + (0.5 - mark), 0.0)), cells - 1) & -2 | mark


@inline
def _bits_in_rate_mode(state: Samples, group: int, bits: Lanes) -> Lanes:
    """Return each lane's bits per sample in its bit-rate mode, and set the decoder's smoothing."""
    mode, is_high = get(state, group, _MODE), get(state, group, _TAKES_MARKS) > 0.0
    for rate_mode in range(1, len(_RATE_MODES)):
        left = get(state, group, _FULL_BITS) - where(
            is_high, _RATE_MODES[rate_mode, 1], _RATE_MODES[rate_mode, 0]
        )
        bits = where(mode == -rate_mode, truncate(left), bits)
    smoothing = fill(0.0)
    for count in range(2, len(_SMOOTHINGS)):
        smoothing = where((mode < 0.0) & (bits == count), _SMOOTHINGS[count], smoothing)
    put(state, group, _SMOOTHING, smoothing)
    return bits


@inline
def _start_frame(state: Samples, group: int, curves: Samples, leak: float, any_rate_mode: bool) -> None:
    """Set each lane's quantizer and step adaptation for the mode of this frame.

    In a frame without codes, every quantizer level is zero. That is the dummy stream that flushes the
    decoder.
    """
    talking = get(state, group, _MODE) < SILENT
    bits = maximum(truncate(get(state, group, _FULL_BITS) - get(state, group, _MODE)), 2)
    if any_rate_mode:
        bits = _bits_in_rate_mode(state, group, bits)
    coded, coarse = talking & (bits > 0), (get(state, group, _MODE) < 0.0) & (bits == 2)
    put(state, group, _SHAPING, get(state, group, _FULL_SHAPING) * where(coarse, SHAPING_AT_2_BITS, 1.0))
    put(state, group, _CELLS, to_float(1 << maximum(bits - 1, 1)))
    put(state, group, _SLOPE, where(coded, _curve(curves, bits, 0), 0.0))
    put(state, group, _BEND, _curve(curves, bits, 1))
    put(state, group, _STEP_KEEP, where(coded, 1 - leak, 1.0))
    bias = (
        STEP_CENTRE * leak - (_curve(curves, bits, 2) + where(coarse, EXTRA_MEAN_AT_2_BITS, 0.0)) * STEP_GAIN
    )
    put(state, group, _STEP_BIAS, where(coded, bias, where(talking, 0.0, -STEP_FALL_WITHOUT_CODES)))
    put(state, group, _CARRY, where(talking, 1.0, FLUSH_DECAY))


@inline
def _add(state: Samples, group: int, variable: int, value: Lanes) -> None:
    put(state, group, variable, get(state, group, variable) + value)


@inline
def _report_state(state: Samples, group: int, output: Samples, first_row: int) -> None:
    for index in range(REFLECTIONS):
        store(output, first_row + index, group, get(state, group, _SUMS + index))
        put(state, group, _SUMS + index, 0.0)
    for stage in range(MAX_ORDER):
        reflection = get(state, group, _LATTICE + stage * _STAGE_SIZE + _REFLECTION)
        store(output, first_row + REFLECTIONS + stage, group, reflection)
    offset = get(state, group, _OFFSET)
    put(state, group, _OFFSET, where(maximum(offset, 0.0 - offset) < _NEGLIGIBLE, 0.0, offset))


@bank_kernel
def _code(
    state: Samples,
    each_lane: Samples,
    ends: Ints,
    curves: Samples,
    job: int,
    modes: Ints,
    marks: Bytes,
    signal: Samples,
    codes: Ints,
    output: Samples,
) -> None:
    length, channels = len(signal) // max(len(modes), 1), modes.shape[1]
    leak, least_step = (0.0, LISTENING_STEP_MIN) if job == _LISTEN else (STEP_LEAK, STEP_MIN)
    for frame in range(len(modes)):
        first, last = frame * length, (frame + 1) * length - 1
        any_rate_mode = False
        for band_start in range(0, output.shape[1], channels):
            for channel in range(channels):
                index = band_start + channel
                each_lane[index // WIDTH, _MODE, index % WIDTH] = modes[frame, channel]
                any_rate_mode |= modes[frame, channel] < 0
        for group in range(len(state)):
            _start_frame(state, group, curves, leak, any_rate_mode)
        for row in range(first, last + 1):
            adapting = row % ADAPT_EVERY == ADAPT_EVERY - 1
            # Groups are the inner loop so that the CPU overlaps them: each one alone is a serial chain.
            for group in range(len(state)):
                count = get(state, group, _CELLS)
                slope, bend = get(state, group, _SLOPE), get(state, group, _BEND)
                log_step, prediction = get(state, group, _LOG_STEP), get(state, group, _PREDICTION)
                # 2**log_step, exact at whole numbers and linear between them
                step = float_from_bits(truncate((log_step + 127.0) * 8388608.0))
                cells = truncate(count)
                target = prediction
                if job == _DECODE:
                    code = load(codes, row, group)
                    cell, negative = code & (cells - 1), (code & cells) != 0
                else:
                    target = load(signal, row, group) + get(state, group, _FEEDBACK)
                    if job == _LISTEN:
                        target -= get(state, group, _OFFSET)
                        _add(state, group, _OFFSET, target * OFFSET_RATE)
                        _add(state, group, _SUMS + SIGNAL_ENERGY, target * target)
                    error = target - prediction
                    if job == _LISTEN:
                        _add(state, group, _SUMS + ERROR_ENERGY, error * error)
                    size, negative = float_from_bits(bits_of_float(error) & 0x7FFF_FFFF), error < 0.0
                    position = minimum(count * size / (slope * step + bend * size), count - 0.5)
                    cell = truncate(position)
                    if job == _ENCODE:
                        if row == last and len(marks):
                            marked = _marked(position, cells, marks[frame])
                            cell = where(get(state, group, _TAKES_MARKS) > 0.0, marked, cell)
                        store(codes, row, group, where(slope > 0.0, cell | where(negative, cells, 0), 0))
                centre = to_float(cell) + 0.5
                level = slope * centre / (count - bend * centre)
                sample = prediction * get(state, group, _CARRY) + level * where(negative, 0.0 - step, step)
                sample = minimum(maximum(sample, -LIMIT), LIMIT)
                if job == _ENCODE:
                    missed = minimum(maximum(sample - target, 0.0 - step), step)
                    put(state, group, _FEEDBACK, missed * get(state, group, _SHAPING))
                log_step = log_step * get(state, group, _STEP_KEEP) + get(state, group, _STEP_BIAS)
                log_step = minimum(maximum(log_step + level * STEP_GAIN, least_step), STEP_MAX)
                put(state, group, _LOG_STEP, log_step)
                put(state, group, _PREDICTION, _predict(state, group, ends[group], sample, step, adapting))
                if job == _LISTEN:
                    _add(state, group, _SUMS + STEP_SUM, log_step)
                elif job == _DECODE and any_rate_mode:
                    store(output, row, group, sample + (prediction - sample) * get(state, group, _SMOOTHING))
                else:
                    store(output, row, group, log_step if job == _MEASURE else sample)
        for group in range(len(state)):
            if job == _LISTEN:
                _report_state(state, group, output, frame * STATE_ROWS)
            _flush_quiet_lanes(state, group, ends[group])


def in_bands(order: Array, bands: int, channels: int) -> Array:
    """The lanes of these channels, in a bank of `channels` whose bands lie side by side."""
    return np.concatenate([band * channels + order for band in range(bands)])


class Adpcm:
    """An ADPCM encoder or decoder for all the bands of one sampling rate, in a bank of channels. The bands
    lie side by side as lanes, so even one channel's bands share a vector.

    Signals and codes are [sample, lane], modes are [frame, channel], and marks are [frame].
    """

    def __init__(
        self, channels: int, bits: tuple[int, ...], orders: tuple[int, ...], shaping: tuple[float, ...]
    ) -> None:
        self._channels, self._lanes = channels, len(bits) * channels
        self._state = new_state(self._lanes, _LATTICE + MAX_ORDER * _STAGE_SIZE)
        self._state[:, _LOG_STEP], self._state[:, _MODE] = FLUSHED_STEP, SILENT
        last_band = (0,) * (len(bits) - 1) + (1,)
        settings = {_FULL_BITS: bits, _ORDER: orders, _FULL_SHAPING: shaping, _TAKES_MARKS: last_band}
        for variable, per_band in settings.items():
            per_lane = np.pad(np.repeat(per_band, channels), (0, -self._lanes % WIDTH))
            self._state[:, variable] = per_lane.reshape(-1, WIDTH)
        self._note_layout()

    def _note_layout(self) -> None:
        self._states = narrowed(self._state, self._lanes), self._state
        # A vector of high-band lanes skips the stages that none of them uses.
        self._ends = (_LATTICE + _STAGE_SIZE * self._state[:, _ORDER].max(axis=1)).astype(np.int32)

    def encode(self, signal: Samples, modes: Ints, marks: Bytes) -> tuple[Ints, Samples]:
        """Return the codes, and the samples that a decoder will make of them. Marks go on the last band."""
        codes, decoded = np.empty(signal.shape, np.int32), np.empty(signal.shape, np.float32)
        _code(*self._states, self._ends, _CURVES, _ENCODE, modes, marks, signal, codes, decoded)
        return codes, decoded

    def decode(self, codes: Array, modes: Ints) -> Samples:
        codes = kernel_input(codes, np.int32).reshape(-1, self._lanes)
        decoded = np.empty(codes.shape, np.float32)
        _code(*self._states, self._ends, _CURVES, _DECODE, modes, NO_MARKS, decoded, codes, decoded)
        return decoded

    def log_steps(self, signal: Samples, modes: Ints) -> Samples:
        """Encode, but return the log2 of the step size after each sample instead of the codes."""
        steps = np.empty(signal.shape, np.float32)
        _code(*self._states, self._ends, _CURVES, _MEASURE, modes, NO_MARKS, signal, modes, steps)
        return steps

    def listen(self, signal: Samples, modes: Ints) -> Samples:
        """Encode, but return the coder's state instead of the codes, as [stretch, STATE_ROWS, lane].

        The signal is cut into equal stretches, one for each row of `modes`.
        """
        rows = np.empty((len(modes) * STATE_ROWS, self._lanes), np.float32)
        _code(*self._states, self._ends, _CURVES, _LISTEN, modes, NO_MARKS, signal, modes, rows)
        return rows.reshape(len(modes), STATE_ROWS, self._lanes)

    def reset(self, channel: int) -> None:
        """Put a channel in the flushed state, as a long silence would."""
        for index in range(channel, self._lanes, self._channels):
            own = lane(self._state, index)
            own[_OFFSET:] = 0
            own[_LOG_STEP], own[_QUIET_FRAMES] = FLUSHED_STEP, FLUSH_FRAMES

    def rearrange(self, order: Array) -> None:
        lanes = in_bands(order, self._lanes // self._channels, self._channels)
        self._state, self._channels, self._lanes = rearranged(self._state, lanes), len(order), len(lanes)
        # Each frame sets the mode, except in the lanes that only fill up the last group.
        self._state[:, _MODE] = SILENT
        self._note_layout()

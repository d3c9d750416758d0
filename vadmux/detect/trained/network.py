"""A small recurrent network: a dense layer, gated recurrent units, then the outputs.

Vectors run across units, not channels, so one channel costs no more than its share of a bank.
"""

import io
import pkgutil
from collections.abc import Mapping
from functools import cache

import numpy as np

from vadmux.jit import bank_kernel, inline
from vadmux.lanes import WIDTH, Lanes, get, load, maximum, minimum, new_state, store
from vadmux.units import Array, Samples

# The outputs, as log odds: speech, a sustained sound with a pitch (tones, song, music), and a modem's hiss.
SPEECH, TONAL, MODEM, OUTPUTS = range(4)
# The kernels take three vectors of weights at a time.
_BLOCK = 3 * WIDTH


@inline
def _squash(value: Lanes) -> Lanes:
    """A rational stand-in for tanh, which reaches ±1 at ±3."""
    value = minimum(maximum(value, -3.0), 3.0)
    square = value * value
    return value * (square + 27.0) / (square * 9.0 + 27.0)


@inline
def _row(weights: Samples, block: int, row: int) -> tuple[Lanes, Lanes, Lanes]:
    return get(weights, block, 3 * row), get(weights, block, 3 * row + 1), get(weights, block, 3 * row + 2)


@bank_kernel
def _dense(weights: Samples, features: Samples, output: Samples) -> None:
    hops, count, channels = features.shape
    for block in range(len(weights)):
        for hop in range(hops):
            for channel in range(channels):
                first, second, third = _row(weights, block, count)
                for feature in range(count):
                    a, b, c = _row(weights, block, feature)
                    value = features[hop, feature, channel]
                    first, second, third = first + a * value, second + b * value, third + c * value
                row = hop * channels + channel
                store(output, row, 3 * block, maximum(first, 0.0))
                store(output, row, 3 * block + 1, maximum(second, 0.0))
                store(output, row, 3 * block + 2, maximum(third, 0.0))


@bank_kernel
def _recur(weights: Samples, inputs: Samples, memory: Samples, output: Samples) -> None:
    count, (channels, units) = inputs.shape[1], memory.shape
    for first_row in range(0, len(inputs), channels):
        # One block's weights stay in the cache while every channel uses them.
        for block in range(len(weights)):
            for channel in range(channels):
                row = first_row + channel
                update, reset, candidate = _row(weights, block, count + units)
                for source in range(count):
                    a, b, c = _row(weights, block, source)
                    value = inputs[row, source]
                    update, reset, candidate = update + a * value, reset + b * value, candidate + c * value
                recalled = update * 0.0
                for source in range(units):
                    a, b, c = _row(weights, block, count + source)
                    value = memory[channel, source]
                    update, reset, recalled = update + a * value, reset + b * value, recalled + c * value
                candidate = _squash(candidate + recalled * (_squash(reset) * 0.5 + 0.5))
                held = load(memory, channel, block)
                store(output, row, block, held + (candidate - held) * (_squash(update) * 0.5 + 0.5))
        for channel in range(channels):
            for block in range(len(weights)):
                store(memory, channel, block, load(output, first_row + channel, block))


@bank_kernel
def _read_out(weights: Samples, units: Samples, log_odds: Samples) -> None:
    hops, _, channels = log_odds.shape
    for hop in range(hops):
        for channel in range(channels):
            row, count = hop * channels + channel, units.shape[1]
            speech, tonal, modem = weights[count, SPEECH], weights[count, TONAL], weights[count, MODEM]
            for unit in range(count):
                speech += weights[unit, SPEECH] * units[row, unit]
                tonal += weights[unit, TONAL] * units[row, unit]
                modem += weights[unit, MODEM] * units[row, unit]
            log_odds[hop, SPEECH, channel], log_odds[hop, TONAL, channel] = speech, tonal
            log_odds[hop, MODEM, channel] = modem


def _aligned(blocks: Array) -> Samples:
    """Copy weights shaped [block, row, 3, WIDTH] into aligned memory, for `get`."""
    weights = new_state(len(blocks) * WIDTH, 3 * blocks.shape[1])
    weights[:] = blocks.reshape(weights.shape)
    return weights


class Weights:
    """A trained network's weights, laid out for the kernels.

    Each of the given arrays is [input, output], with the bias as its last input. `dense` has a multiple of 48
    outputs. `recurrent0`, `recurrent1`... have a multiple of 16 units. Their inputs are the layer below and
    then their own units. Their outputs are the update gates, the reset gates and the candidate states.
    """

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        dense = arrays["dense"]
        self.dense = _aligned(dense.reshape(len(dense), -1, 3, WIDTH).transpose(1, 0, 2, 3))
        layers = (arrays[name] for name in sorted(arrays) if name.startswith("recurrent"))
        self.recurrent = [
            _aligned(one.reshape(len(one), 3, -1, WIDTH).transpose(2, 0, 1, 3)) for one in layers
        ]
        self.output = np.ascontiguousarray(arrays["output"], np.float32)


@cache
def shipped_weights(package: str) -> Weights:
    """What `python -m scripts.train` wrote in a detector's package."""
    return Weights(np.load(io.BytesIO(pkgutil.get_data(package, "weights.npz") or b"")))


class Network:
    """A trained detector's recurrent network, with a hidden state for each channel."""

    def __init__(self, weights: Weights, channels: int) -> None:
        self._weights = weights
        self._memories = [np.zeros((channels, len(layer) * WIDTH), np.float32) for layer in weights.recurrent]

    def process(self, features: Samples) -> Samples:
        """Take features as [hop, feature, channel], and return log odds as [hop, OUTPUTS, channel]."""
        hops, _, channels = features.shape
        below = np.empty((hops * channels, len(self._weights.dense) * _BLOCK), np.float32)
        _dense(self._weights.dense, features, below)
        for layer, memory in zip(self._weights.recurrent, self._memories, strict=True):
            above = np.empty((len(below), memory.shape[1]), np.float32)
            _recur(layer, below, memory, above)
            below = above
        log_odds = np.empty((hops, OUTPUTS, channels), np.float32)
        _read_out(self._weights.output, below, log_odds)
        return log_odds

    def reset(self, channel: int) -> None:
        for memory in self._memories:
            memory[channel] = 0

    def rearrange(self, order: Array) -> None:
        self._memories = [memory[order] for memory in self._memories]

"""The two band plans. Each turns a frame of 24 samples into 24 subband samples worth 108 bits."""

from typing import NamedTuple, Protocol

import numpy as np

from vadmux.codec import qmf
from vadmux.codec.adpcm import in_bands
from vadmux.codec.delay import Delay
from vadmux.errors import VadmuxError
from vadmux.units import Array, Ints, Samples


class BandGroup(NamedTuple):
    """The bands that share a sampling rate, from low to high.

    Their codes are interleaved, and fill `positions` among a frame's 24 codes.
    """

    positions: slice
    bits: tuple[int, ...]
    predictor_orders: tuple[int, ...]
    # The share of each quantizing error that is added to the next sample.
    shaping: tuple[float, ...]


class FilterBank(Protocol):
    """Splits a bank of channels into subbands, and merges the subbands again."""

    groups: tuple[BandGroup, ...]
    delay_samples: int

    def __init__(self, channels: int) -> None: ...

    def split(self, samples: Samples) -> list[Samples]:
        """Each group's signal, as [sample, lane]: the first band's channels, then the next band's."""

    def merge(self, signals: list[Samples]) -> Samples: ...

    def reset(self, channel: int) -> None: ...

    def rearrange(self, order: Array) -> None: ...


class TwoBands:
    """The two-band filter bank: 0-3 and 3-6 kHz.

    The high band's spectrum is mirrored, so its noise shaping moves noise from 6 kHz toward 3.
    """

    groups: tuple[BandGroup, ...] = (BandGroup(slice(0, 24), (5, 4), (6, 2), (1 / 8, -3 / 4)),)
    delay_samples = qmf.DELAY

    def __init__(self, channels: int) -> None:
        self._channels = channels
        self._splitter, self._merger = qmf.Qmf(channels, merging=False), qmf.Qmf(channels, merging=True)

    def split(self, samples: Samples) -> list[Samples]:
        return [self._splitter.process(samples).reshape(-1, 2 * self._channels)]

    def merge(self, signals: list[Samples]) -> Samples:
        return self._merger.process(signals[0].reshape(-1, self._channels))

    def reset(self, channel: int) -> None:
        self._splitter.reset(channel)
        self._merger.reset(channel)

    def rearrange(self, order: Array) -> None:
        self._splitter.rearrange(order)
        self._merger.rearrange(order)
        self._channels = len(order)


class FiveBands:
    """The five-band filter bank: a tree of two-band splits, with edges at 750, 1500, 3000 and 4500 Hz."""

    groups: tuple[BandGroup, ...] = (
        BandGroup(slice(0, 6), (5, 5), (4, 4), (0, 0)),
        BandGroup(slice(6, 24), (5, 4, 4), (4, 2, 2), (0, 0, 0)),
    )
    delay_samples = (1 + 2 + 4) * qmf.DELAY

    def __init__(self, channels: int) -> None:
        self._channels = channels
        self._halves, self._quarters, self._eighths = (
            TwoBands(channels),
            TwoBands(2 * channels),
            TwoBands(channels),
        )
        self._wait_for_eighths = Delay(qmf.DELAY, 3 * channels)
        # Each stage, and how many bands lie side by side in it.
        self._stages: list[tuple[TwoBands | Delay, int]] = [
            (self._halves, 1),
            (self._quarters, 2),
            (self._eighths, 1),
            (self._wait_for_eighths, 3),
        ]

    # A high band's spectrum is mirrored, so the quarters come as 0-1.5, 4.5-6, 1.5-3 and 3-4.5 kHz.
    def split(self, samples: Samples) -> list[Samples]:
        lowest, fifth, third, fourth = np.split(
            self._quarters.split(*self._halves.split(samples))[0], 4, axis=1
        )
        return [*self._eighths.split(lowest), np.ascontiguousarray(np.hstack((third, fourth, fifth)))]

    def merge(self, signals: list[Samples]) -> Samples:
        third, fourth, fifth = np.split(self._wait_for_eighths.process(signals[1]), 3, axis=1)
        quarters = np.hstack((self._eighths.merge(signals[:1]), fifth, third, fourth))
        return self._halves.merge([self._quarters.merge([quarters])])

    def reset(self, channel: int) -> None:
        for stage, bands in self._stages:
            for band in range(bands):
                stage.reset(band * self._channels + channel)

    def rearrange(self, order: Array) -> None:
        for stage, bands in self._stages:
            stage.rearrange(in_bands(order, bands, self._channels))
        self._channels = len(order)


def filter_bank(bands: int) -> type[FilterBank]:
    if bands not in (2, 5):
        raise VadmuxError(f"the coder has 2 or 5 bands, not {bands}")
    return TwoBands if bands == 2 else FiveBands


def code_widths(bands: int) -> Ints:
    """The bits in each of a frame's 24 codes, at the full rate."""
    runs = [
        np.resize(bits, positions.stop - positions.start) for positions, bits, *_ in filter_bank(bands).groups
    ]
    return np.concatenate(runs).astype(np.int32)

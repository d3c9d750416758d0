"""A trunk run in detail: a row for each period, and one for each clip."""

from array import array

import numpy as np

from vadmux.lab.trunk.line import LineUse
from vadmux.trunk.plan import PERIOD_MS, PERIOD_RATE, PERIOD_SAMPLES
from vadmux.units import FRAME_MS, Array, Flags, Ints

Table = dict[str, Array]

_COUNTS = ("talking", "wanting", "carried", "waiting", "frozen_out", "data_slots")


class Tracer:
    """Collects the tables of one direction's periods and clips."""

    def __init__(self, talkers: int, total_periods: int) -> None:
        self._periods: Table = {name: np.zeros(total_periods, np.int16) for name in _COUNTS}
        self._periods["bits_per_sample"] = np.zeros(total_periods, np.float32)
        self._periods["control_word_lost"] = np.zeros(total_periods, np.bool_)
        self._total_periods = total_periods
        # Of each clip that has ended: its first period, its talker, its periods, and its frames of speech.
        self._clips = array("i")
        self._frozen = np.zeros(talkers, np.bool_)
        self._starts, self._speech_before, self._speech = np.zeros((3, talkers), np.int64)

    def add_sent(
        self,
        first: int,
        talking: Array,
        speech: Array,
        wanted: Flags,
        granted: Flags,
        waiting: Flags,
        speech_bits: Ints,
        slots: Ints,
    ) -> None:
        """The frames of true speech in each period: `talking` has all, and `speech` those frozen out."""
        rows, frozen = slice(first, first + len(wanted)), wanted & ~granted
        flags = talking > 0, wanted | waiting, granted, waiting, frozen
        for name, values in zip(_COUNTS, (*(each.sum(axis=1) for each in flags), slots), strict=True):
            self._periods[name][rows] = values
        samples = PERIOD_SAMPLES * granted.sum(axis=1)
        self._periods["bits_per_sample"][rows] = speech_bits / np.where(samples, samples, np.nan)
        if frozen.any() or self._frozen.any():
            self._follow_clips(first, frozen, speech)

    def add_use(self, first: int, *columns: Array) -> None:
        """Take the columns of a LineUse, which only format 3 has."""
        use = LineUse(*columns)
        rates = {"allowed_kbps": use.allowed_kbps, "circuit_kbps": use.circuit_kbps}
        for name, values in (use.split() | rates | {"queue_ms": use.queue_ms}).items():
            if name not in self._periods:
                self._periods[name] = np.zeros(self._total_periods, np.float32)
            self._periods[name][first : first + len(values)] = values

    def add_arrived(self, first: int, trusted: Flags) -> None:
        self._periods["control_word_lost"][first : first + len(trusted)] = ~trusted

    def _follow_clips(self, first: int, frozen: Flags, speech: Array) -> None:
        lost = np.cumsum(np.vstack((self._speech, speech)), axis=0)
        for period, talker in np.argwhere(frozen != np.vstack((self._frozen, frozen[:-1]))).tolist():
            if frozen[period, talker]:
                self._starts[talker], self._speech_before[talker] = first + period, lost[period, talker]
            else:
                start, frames = self._starts[talker], lost[period, talker] - self._speech_before[talker]
                self._clips.extend((start, talker, first + period - start, frames))
        self._frozen, self._speech = frozen[-1], lost[-1]

    def tables(self) -> tuple[Table, Table]:
        """The periods, and the clips in the order in which they began. The run's end cuts the last short."""
        nobody = np.zeros((1, len(self._frozen)), np.bool_)
        self._follow_clips(self._total_periods, nobody, nobody)
        clips = np.frombuffer(self._clips, np.intc).reshape(-1, 4)
        start, talker, periods, frames = clips[np.lexsort((clips[:, 1], clips[:, 0]))].T
        return {"time_s": np.arange(self._total_periods) / PERIOD_RATE, **self._periods}, {
            "start_s": start / PERIOD_RATE,
            "talker": talker,
            "length_ms": periods * PERIOD_MS,
            "speech_ms": frames * FRAME_MS,
        }

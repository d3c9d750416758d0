"""Puts speech that waited for a bearer back where it was said, to be compared with the original."""

import numpy as np

from vadmux.codec.delay import Delay
from vadmux.trunk.plan import PERIOD_FRAMES, PERIOD_SAMPLES
from vadmux.trunk.sender import TrunkSent
from vadmux.units import Array, Flags, Ints, Samples


class Realigner:
    """Undoes the waits of talkspurts in what a trunk's listeners heard.

    Its output is `late` periods behind its input. Only the talkers in `listened` have audio. What is heard
    comes `line_periods` and `filter_samples` after it was sent.
    """

    def __init__(
        self, talkers: int, listened: list[int], most_lag: int, line_periods: int, filter_samples: int
    ) -> None:
        self._listened, self._most_lag, self.late = listened, most_lag, most_lag + 1
        self._line_periods = line_periods
        # The filters' delay is made up to a whole period, so that the audio is cut where it was joined.
        self._to_period = Delay(PERIOD_SAMPLES - filter_samples, len(listened))
        self._from_period = Delay(filter_samples, len(listened))
        self._audio = Delay(most_lag * PERIOD_SAMPLES, len(listened))
        self._reached = Delay(self.late * PERIOD_FRAMES, talkers, np.bool_)
        self._sent = [
            Delay(self.late + line_periods, talkers, kind) for kind in (np.bool_, np.int32, np.bool_)
        ]
        self._comfort = [np.zeros((0, PERIOD_SAMPLES), np.float32) for _ in listened]

    def process(self, sent: TrunkSent, reached: Flags, heard: Samples) -> tuple[Flags, Samples]:
        """`reached` is whether the listener got each frame, as [frame, talker]."""
        count = len(sent.wanted)
        ahead = count + self._most_lag
        wanted, lags, waiting = (
            delay.extend(rows)[:ahead]
            for delay, rows in zip(self._sent, (sent.wanted, sent.lags, sent.waiting), strict=True)
        )
        places = _periods_on_line(wanted, lags, count)
        # These periods of a pause were dropped, so that speech that had waited could catch up.
        skipped = (places < 0) & wanted[:count]
        places = np.where(places < 0, np.arange(count)[:, None], places)
        frames = self._reached.extend(reached).reshape(-1, PERIOD_FRAMES, reached.shape[1])
        reached = np.take_along_axis(frames, places[:, None], axis=0) & ~skipped[:, None]
        audio = self._audio.extend(self._to_period.process(heard)).reshape(
            ahead, PERIOD_SAMPLES, len(self._listened)
        )
        aligned = np.take_along_axis(audio, places[:, None, self._listened], axis=0)
        for column, talker in enumerate(self._listened):
            self._fill(column, audio[:count, :, column][waiting[:count, talker]], skipped[:, talker], aligned)
        aligned = aligned.reshape(count * PERIOD_SAMPLES, len(self._listened))
        return reached.reshape(count * PERIOD_FRAMES, -1), self._from_period.process(aligned)

    def _fill(self, column: int, heard_waiting: Samples, skipped: Flags, aligned: Samples) -> None:
        """The comfort noise that was heard during a wait goes into the pause that made the time up."""
        comfort = np.concatenate((self._comfort[column][-self._most_lag :], heard_waiting))
        needed = np.count_nonzero(skipped)
        aligned[skipped, :, column] = np.resize(comfort, (needed, PERIOD_SAMPLES))
        self._comfort[column] = np.roll(comfort, -needed, axis=0)


def _periods_on_line(wanted: Flags, lags: Ints, count: int) -> Array:
    """For the first periods as they were said, when each was sent or lost; -1 if it wanted no bearer."""
    places = np.full((count, wanted.shape[1]), -1)
    periods, talkers = np.nonzero(wanted)
    said = periods - lags[periods, talkers]
    inside = (said >= 0) & (said < count)
    places[said[inside], talkers[inside]] = periods[inside]
    return places


class FrozenSpeech:
    """Counts the true speech in each period that was frozen out, however long it had waited."""

    def __init__(self, talkers: int, most_lag: int) -> None:
        self._most_lag, self._said = most_lag, Delay(most_lag, talkers, np.uint8)

    def process(self, speech: Array, frozen: Flags, lags: Ints) -> Array:
        """`speech` counts frames, in each period as it was said. All are [period, talker]."""
        lost, places = np.zeros(frozen.shape, np.uint8), np.nonzero(frozen)
        lost[places] = self._said.extend(speech)[self._most_lag + places[0] - lags[places], places[1]]
        return lost

"""Echo in the lab: what an end plays comes back into what it sends, and meets the node's own echo control.

The path is like a hybrid's. Its echo return loss is the same at every frequency, and it disperses the sound
over 8 ms.
"""

from dataclasses import dataclass

import numpy as np

from vadmux.codec.delay import Delay
from vadmux.config.voice import EchoOptions
from vadmux.echo.canceller import DELAY_SAMPLES, load_aec3
from vadmux.echo.control import EchoControl
from vadmux.echo.history import History
from vadmux.limits import SHORTEST_ECHO_MS
from vadmux.terminal import Speech
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, TICK_FRAMES, TICK_SAMPLES, Figures, Samples, Verdict

_LONGEST_STEP_TICKS = 10
_TAPS = 96


@dataclass(frozen=True)
class Echo(EchoOptions):
    """The settings of a simulated echo, the same at both ends. With no `echo_loss_db`, there is none."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.echo_cancel:
            load_aec3()

    def __bool__(self) -> bool:
        return self.echo_loss_db is not None or self.echo_cancel


def _path(loss_db: float) -> Samples:
    """A matrix that filters one tick. The delay of a frequency rises with it, from 1 to 6 ms."""
    turn = np.linspace(0, np.pi, _TAPS // 2 + 1)
    taps = np.fft.irfft(np.exp(-1j * (12 * turn + 30 * turn**2 / np.pi))) * 10 ** (-loss_db / 20)
    return np.array(
        [np.pad(taps[::-1], (row, TICK_SAMPLES - 1 - row)) for row in range(TICK_SAMPLES)], np.float32
    )


class EchoPath:
    """The echo path of each channel at one end, with echo control if that is asked for.

    It may `speak` at most `step_frames` more than it has been given to `hear`.
    """

    def __init__(self, echo: Echo, channels: int, lookahead_frames: int = 0) -> None:
        self.channels = channels
        self._lookahead = Delay(lookahead_frames * FRAME_SAMPLES, channels)
        self._path = None if echo.echo_loss_db is None else _path(echo.echo_loss_db)
        self._control = EchoControl(channels) if echo.echo_cancel else None
        self._delay = round(max(echo.echo_delay_ms, SHORTEST_ECHO_MS) * SAMPLE_RATE / 1000)
        # A canceller needs what was played a little before its echo.
        ticks = _LONGEST_STEP_TICKS if self._path is None else self._delay // TICK_SAMPLES - 4
        self.step_frames = min(max(ticks, 1), _LONGEST_STEP_TICKS) * TICK_FRAMES
        self._heard = History(channels, self._delay + 2 * _LONGEST_STEP_TICKS * TICK_SAMPLES)
        self._channels, self._spoken = np.arange(channels), 0
        self._late = Delay(DELAY_SAMPLES, channels)

    def figures(self) -> Figures:
        return {"echo_channels": self._control.stats().channels} if self._control else {}

    def reset(self, channel: int) -> None:
        for bank in self._heard, self._late, self._lookahead:
            bank.reset(channel)
        if self._control:
            self._control.reset(channel)

    def hear(self, samples: Samples) -> None:
        """Take whole ticks of [sample, channel] that this end played."""
        self._heard.append(samples)
        if self._control:
            self._control.play(samples)

    def speak(self, said: Speech) -> tuple[Speech, Samples]:
        """Take whole ticks. Returns what is to be sent, and the talkers alone, delayed by the look-ahead."""
        samples = own = said.samples
        if self._path is not None:
            start = self._spoken - self._delay - _TAPS + 1
            heard = self._heard.read(self._channels, start, len(own) + _TAPS - 1).T
            size, firsts = self._path.shape[1], range(0, len(own), TICK_SAMPLES)
            echo = np.concatenate([self._path @ heard[first : first + size] for first in firsts])
            # With little echo return loss the loop can sing, so the echo is limited.
            samples = own + np.clip(echo, -1, 1)
        self._spoken += len(own)
        speech = Speech(
            samples,
            np.full((len(own) // FRAME_SAMPLES, own.shape[1]), Verdict.DETECT, np.uint8),
            said.talkers,
        )
        if self._control:
            speech = self._control.cancel(speech)
            own = np.where(self._control.found, self._late.process(own), own)
        if said.verdicts is not None and speech.verdicts is not None:
            # Echo cannot change what the oracle knows, nor wake a channel that has no call.
            np.copyto(speech.verdicts, said.verdicts, where=said.verdicts != Verdict.DETECT)
        return speech, self._lookahead.process(own)

"""Two terminals of any kind, joined by a line each way. Time is counted in frames."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

from vadmux.lab.harness.data import DataChecker
from vadmux.lab.harness.echo import EchoProbe, Talkers
from vadmux.lab.harness.fec import FecTally
from vadmux.lab.harness.line import SimulatedLine
from vadmux.terminal import Played, Sent, Speech, Terminal
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, Figures

AnyTerminal = TypeVar("AnyTerminal", bound=Terminal)
AnyLine = TypeVar("AnyLine", bound=SimulatedLine)


class Crossing(NamedTuple):
    """One step in one direction: what one end sent, and what the other played and delivered meanwhile."""

    sent: list[Sent]
    played: list[Played]
    data: bytes


class TerminalPair(Generic[AnyTerminal, AnyLine]):
    """The harness: two terminals, the lines between them, and the probes on each direction.

    A `side` is 0 or 1, and stands for an end and the direction in which it sends. Each side may have a data
    checker, and an echo probe. `step` runs both sides; a caller that needs another order uses its parts.
    """

    def __init__(
        self,
        ends: Sequence[AnyTerminal],
        lines: Sequence[AnyLine],
        data: Sequence[DataChecker] = (),
        echoes: Sequence[EchoProbe] = (),
    ) -> None:
        self.ends, self.lines = list(ends), list(lines)
        self.data, self.echoes = dict(enumerate(data)), dict(enumerate(echoes))
        self.fec = [FecTally(*self.ends), FecTally(*self.ends[::-1])]
        self._frames_sent = [0, 0]

    def longest_step(self, frames: int) -> int:
        """So many frames, or fewer if the echo would come back within them."""
        return min([frames, *(echo.step_frames for echo in self.echoes.values())])

    def step(self, frames: int, speech: Sequence[Speech] = ()) -> list[Crossing]:
        """Run each direction in turn. `speech` has these frames for each side that talks.

        Nothing is played of a side that does not talk, which saves decoding its silence.
        """
        crossings = []
        for side in range(2):
            talks = side < len(speech)
            self.write_data(side)
            sent = self.say(side, speech[side]) if talks else self.transmit(side, frames)
            crossings.append(Crossing(sent, self.receive(side, frames, play=talks), self.read_data(side)))
        return crossings

    def write_data(self, side: int) -> None:
        if checker := self.data.get(side):
            checker.write(self.ends[side].data, self._frames_sent[side] / FRAME_RATE)

    def say(self, side: int, speech: Speech) -> list[Sent]:
        return self.transmit(side, len(speech.samples) // FRAME_SAMPLES, lambda frames: speech)

    def transmit(self, side: int, frames: int, talkers: Talkers | None = None) -> list[Sent]:
        """Put so many frames on the line. If the speech ends within them, they are sent in two parts."""
        speech, echo = None, self.echoes.get(side)
        if talkers:
            speech = echo.speak(talkers, frames) if echo else talkers(frames)
        spoken, parts = len(speech.samples) // FRAME_SAMPLES if speech else 0, []
        for count, said in (spoken, speech), (frames - spoken, None):
            if count:
                parts.append(self.ends[side].transmit(count, said))
                self.lines[side].send(parts[-1], count)
        self._frames_sent[side] += frames
        return parts

    def receive(self, side: int, frames: int, play: bool = True) -> list[Played]:
        """Give the other end what has come from this side in so many frames. Returns what it played."""
        received = self.ends[1 - side].receive(self.lines[side].arrivals(), frames)
        played = list(received) if play else []
        if echo := self.echoes.get(1 - side):
            for each in played:
                echo.hear(each.samples)
        return played

    def read_data(self, side: int) -> bytes:
        """What the other end has delivered of this side's data, checked."""
        checker = self.data.get(side)
        return (
            checker.read(self.ends[1 - side].data, self._frames_sent[side] / FRAME_RATE) if checker else b""
        )

    def restart(self, side: int, terminal: AnyTerminal) -> None:
        """Put a new terminal in the place of one end. The lines and the probes go on."""
        self.ends[side] = terminal
        self.fec[0].follow(*self.ends)
        self.fec[1].follow(*self.ends[::-1])

    def figures(self, side: int) -> Figures:
        """What the line, error correction and echo control add to the figures of one direction."""
        echo = self.echoes.get(side)
        return self.lines[side].figures() | self.fec[side].figures() | (echo.figures() if echo else {})

"""A node's channels, as a Python program uses them."""

import weakref
from collections.abc import AsyncGenerator

from numpy.typing import ArrayLike

from vadmux.arguments import checked
from vadmux.leg import Leg
from vadmux.media.samples import checked_samples
from vadmux.node.legs.python import Hearing, Playing, Unclaimed
from vadmux.node.switch import Switch
from vadmux.units import Samples


class Channel:
    """One talker's channel in a node, in both directions. `Node.channels` has them."""

    def __init__(self, number: int, switch: Switch, unclaimed: Unclaimed | None) -> None:
        self._number, self._switch, self._unclaimed = number, switch, unclaimed

    @checked()
    def attach(self, leg: Leg) -> None:
        """Add a leg to the channel's call."""
        self._switch.attach(self._number, leg)

    def detach(self) -> None:
        """End the call: its legs, `play` and `heard`. Nothing of it reaches the channel's next call."""
        self._switch.detach(self._number)

    async def play(self, samples: ArrayLike) -> None:
        """Send 12 kHz samples once the line is up. Returns as the last 20 ms of them leave."""
        given = checked_samples(samples)
        legs = (leg for leg in self._switch.legs_of(self._number) if isinstance(leg, Playing))
        if (playing := next(legs, None)) is None:
            self.attach(playing := Playing())
        await playing.add(given)

    def heard(self) -> AsyncGenerator[Samples, None]:
        """Blocks of 12 kHz samples, until the channel is detached or the node stops.

        Up to 10 s are held for a reader that falls behind, and for a call's first reader before it comes.
        """

        async def blocks() -> AsyncGenerator[Samples, None]:
            try:
                while (block := await hearing.next_block()) is not None:
                    yield block
            finally:
                self._switch.release(hearing)

        self.attach(hearing := Hearing())
        for block in self._unclaimed.claim(self._number) if self._unclaimed else ():
            hearing.hear(block)
        # One that is dropped before its first block never reaches its `finally`.
        weakref.finalize(reader := blocks(), self._switch.release, hearing).atexit = False
        return reader

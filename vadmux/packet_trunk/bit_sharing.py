"""How the talkers who speak in a period share its bytes. Only the sender needs to know."""

from collections.abc import Sequence

from vadmux.codec.base import Codec
from vadmux.units import Samples


def equal_shares(budget_bytes: int, talkers: int, max_bytes: int) -> list[int]:
    """Packet lengths that differ by one byte at most."""
    return [min((budget_bytes + index) // talkers, max_bytes) for index in range(talkers)]


class BitSharing:
    """Codes a period's talkers one after another, and hands on the bytes that each leaves."""

    def __init__(self, period_ms: int, min_bytes: int, max_bytes: int, variable_rate: bool) -> None:
        self._period_ms, self._min_bytes, self._max_bytes = period_ms, min_bytes, max_bytes
        self._variable_rate = variable_rate

    def encode(
        self, codecs: Sequence[Codec], audio: Samples, prominence_db: Samples, budget_bytes: int
    ) -> list[bytes]:
        """A packet from each codec. `audio` is [talker, sample], and `prominence_db` is [tick, talker]."""
        packets = []
        for index, codec in enumerate(codecs):
            waiting = len(codecs) - index
            ceiling = share = min(budget_bytes // waiting, self._max_bytes)
            if self._variable_rate:
                codec.set_rate(share * 8 / self._period_ms)
                ceiling = min(
                    budget_bytes - (waiting - 1) * max(self._min_bytes, share * 3 // 4), self._max_bytes
                )
            packets.append(codec.encode(audio[index], ceiling))
            budget_bytes -= len(packets[-1])
        return packets

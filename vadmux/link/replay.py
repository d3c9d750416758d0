"""Tells a datagram from its replay, whatever order they come in. The method is that of IPsec."""

# Over half a second of the widest trunk.
_WINDOW = 4096
_ALL = (1 << _WINDOW) - 1


class ReplayWindow:
    """A sliding window of the sequence numbers that have been seen."""

    def __init__(self) -> None:
        self._highest = 0
        self._seen = 1  # bit n is for the number n below the highest

    def admit(self, sequence: int) -> bool:
        """True at most once for each number, and never for one that is too old to tell."""
        behind = self._highest - sequence
        if behind < 0:
            self._highest, self._seen = sequence, (self._seen << min(-behind, _WINDOW) | 1) & _ALL
            return True
        if behind >= _WINDOW or self._seen >> behind & 1:
            return False
        self._seen |= 1 << behind
        return True

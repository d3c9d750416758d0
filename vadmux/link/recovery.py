"""Rebuilds lost datagrams from parity. Each parity datagram is an equation, solved by Gauss-Jordan."""

from collections import deque
from dataclasses import dataclass

from vadmux.link.datagram import Piece
from vadmux.link.field import inverse, times, weighted_sum
from vadmux.link.parity import ParityDatagram, from_symbol, to_symbol, weight

# A tick's parity on the widest trunk may be overtaken by the datagrams of several more.
_REMEMBERED = 2048
# These bound the work that a peer can cause.
_MOST_WAITING, _MOST_EQUATIONS = 512, 48


@dataclass
class _Equation:
    weights: dict[int, int]  # by the sequence numbers of the unknowns; never 0
    total: bytes

    def normalise(self, pivot: int) -> None:
        if self.weights[pivot] != 1:
            scale = times(inverse(self.weights[pivot]))
            self.weights = {sequence: scale[factor] for sequence, factor in self.weights.items()}
            self.total = self.total.translate(scale)

    def eliminate(self, pivot: int, other: "_Equation") -> None:
        """Remove the unknown `pivot`, using `other`, in which it has a weight of 1."""
        if factor := self.weights.get(pivot):
            for sequence, theirs in other.weights.items():
                if left := self.weights.pop(sequence, 0) ^ times(factor)[theirs]:
                    self.weights[sequence] = left
            self.total = weighted_sum([(1, self.total), (factor, other.total)])


class Recoverer:
    """The parity decoder of one call, which recovers lost LINE datagrams."""

    def __init__(self) -> None:
        self._known: dict[int, Piece] = {}
        self._ages: deque[int] = deque()
        self._waiting: deque[ParityDatagram] = deque(maxlen=_MOST_WAITING)
        self._equations: list[_Equation] = []

    def know(self, sequence: int, piece: Piece) -> None:
        if sequence not in self._known:
            self._known[sequence] = piece
            self._ages.append(sequence)
            if len(self._ages) > _REMEMBERED:
                del self._known[self._ages.popleft()]

    def add(self, parity: ParityDatagram) -> None:
        self._waiting.append(parity)

    def recover(self, wanted_from: int) -> list[tuple[int, Piece]]:
        """Every datagram that can now be recovered, with its sequence number."""
        recovered: list[tuple[int, Piece]] = []
        earlier, self._equations = self._equations, []
        for equation in earlier:
            if max(equation.weights) >= wanted_from:
                recovered += self._solve_with(equation)
        while self._waiting:
            number, first, covered, symbol = self._waiting.popleft()
            sequences = range(first, first + covered)
            if any(each >= wanted_from and each not in self._known for each in sequences):
                recovered += self._solve_with(
                    _Equation({each: weight(number, each) for each in sequences}, symbol)
                )
        return recovered

    def _solve_with(self, new: _Equation) -> list[tuple[int, Piece]]:
        """Add an equation, and return the datagrams that it solves for.

        Each equation that is kept has a weight of 1 for its first unknown, which no other has.
        """
        if known := [each for each in new.weights if each in self._known]:
            terms = [(new.weights.pop(each), to_symbol(self._known[each])) for each in known]
            new.total = weighted_sum([(1, new.total), *terms])
        for equation in self._equations:
            new.eliminate(min(equation.weights), equation)
        if not new.weights:
            return []
        new.normalise(pivot := min(new.weights))
        for equation in self._equations:
            equation.eliminate(pivot, new)
        equations, self._equations, recovered = [*self._equations[1 - _MOST_EQUATIONS :], new], [], []
        for equation in equations:
            if len(equation.weights) > 1:
                self._equations.append(equation)
            elif piece := from_symbol(equation.total):
                self.know(sequence := min(equation.weights), piece)
                recovered.append((sequence, piece))
        return recovered

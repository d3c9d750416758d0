"""Praat's TextGrid. Its long and short forms hold the same numbers and quoted texts; the rest is comment."""

import re
from pathlib import Path

from vadmux.errors import VadmuxError
from vadmux.media.labels.meaning import labels_of, means_speech
from vadmux.media.labels.spans import Labels, Span, checked_span, time_in

_TOKEN = re.compile(r'"((?:[^"]|"")*)"|!.*|\[[^\]\n]*\]|([^\s="]+)')


class _Values:
    def __init__(self, path: Path, text: str) -> None:
        self._path, self._text, self._tokens = path, text, _TOKEN.finditer(text)
        self._line, self._counted = 1, 0

    @property
    def location(self) -> str:
        return f"{self._path}, line {self._line}"

    def number(self) -> float:
        if isinstance(value := self._next(), str):
            raise VadmuxError(f"{self.location}: expected a number, not {value[:40]!r}")
        return value

    def text(self) -> str:
        if not isinstance(value := self._next(), str):
            raise VadmuxError(f"{self.location}: expected a text in quotes, not {value:g}")
        return " ".join(value.split())

    def require_end(self) -> None:
        if any(token[1] is not None for token in self._tokens):
            raise VadmuxError(f"{self.location}: more labels follow than the file's sizes allow for")

    def _next(self) -> str | float:
        for token in self._tokens:
            self._line += self._text.count("\n", self._counted, token.start())
            self._counted = token.start()
            if token[1] is not None:
                return token[1].replace('""', '"')
            if token[2] == "<absent>":
                return 0.0
            if token[2] and (number := time_in(token[2])) is not None:
                return number
        raise VadmuxError(f"{self.location}: the TextGrid ends early; it may be truncated")


def read_textgrid(path: Path, text: str) -> Labels:
    """Speech is any interval with a text that means it, in any tier that is not named after another sound."""
    values = _Values(path, text)
    if (kind := [values.text(), values.text()][1]) != "TextGrid":
        raise VadmuxError(f"{path} is a Praat {kind[:40]!r} file, not a TextGrid")
    labelled: list[tuple[Span, str]] = []
    others: dict[str, bool] = {}
    has_intervals = False
    for _ in range(int([values.number() for _ in range(3)][-1])):
        is_intervals, name = values.text() == "IntervalTier", values.text()
        has_intervals |= is_intervals
        for _ in range(int([values.number() for _ in range(3)][-1])):
            times, label = [values.number() for _ in range(1 + is_intervals)], values.text()
            if not (is_intervals and label):
                continue
            # Praat's own detector calls its tier "silences", and its labels "silent" and "sounding".
            if means_speech(name) or label in ("sounding", "speech"):
                labelled.append((checked_span(values.location, *times), label))
            else:
                others[f"{label} (tier {name})"] = False
    values.require_end()
    if not has_intervals:
        raise VadmuxError(f"{path} has no interval tier")
    labels = labels_of(labelled)
    return Labels(labels.spans, texts=labels.texts | others)

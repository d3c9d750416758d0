"""Recordings that a program hands over as arrays."""

import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from vadmux.arguments import conformed, shown
from vadmux.errors import VadmuxError
from vadmux.media.files import FileName
from vadmux.media.labels import Span
from vadmux.media.samples import checked_samples
from vadmux.traffic.recording import Recording
from vadmux.units import SAMPLE_RATE, Samples

# A folder, or what `sides_in` takes.
Recordings: TypeAlias = FileName | Iterable[Any]

OVERRUN_S = 1.0


class Side(NamedTuple):
    """One channel of a recording, or their mix. `spans` is None if it has no labels of its own."""

    name: str
    samples: Samples
    spans: list[Span] | None


def sides_in(given: Iterable[Any]) -> Iterator[Side | Recording]:
    """Take one recording, a list of them, or a dictionary of them by name.

    Each is 12 kHz [sample], a pair of that and its spans of speech in seconds, or a Recording.
    """
    if isinstance(given, bytes) or not isinstance(given, Iterable | Recording):
        raise VadmuxError(f"recordings must be a folder, an array or a list of arrays, not {shown(given)}")
    if isinstance(given, Mapping):
        named = {str(name): item for name, item in given.items()}
    else:
        named = {f"recording {number}": item for number, item in enumerate(_listed(given), start=1)}
    if not named:
        raise VadmuxError("there are no recordings")
    for name, item in named.items():
        try:
            yield item if isinstance(item, Recording) else _side(name, item)
        except VadmuxError as error:
            raise VadmuxError(f"{name}: {error}") from None


def _listed(given: Iterable[Any]) -> list[Any]:
    if isinstance(given, np.ndarray) and given.dtype != object:
        # There are always more samples than recordings, whichever way the axes lie.
        return list(given.T if given.shape[0] > given.shape[1] else given) if given.ndim == 2 else [given]
    items = [given] if isinstance(given, Recording) else list(given)
    return [items] if items and (isinstance(items[0], numbers.Number) or _is_labelled(items)) else items


def _is_labelled(item: Any) -> bool:
    """Whether it is samples and spans, and not two samples or two recordings."""
    if not (isinstance(item, tuple | list) and len(item) == 2):
        return False
    if not all(isinstance(part, np.ndarray | list | tuple) and getattr(part, "ndim", 1) for part in item):
        return False
    samples, spans = item
    has_samples = len(samples) > 0 and isinstance(samples[0], numbers.Number)
    return has_samples and not (len(spans) and isinstance(spans[0], numbers.Number))


def _side(name: str, item: Any) -> Side:
    if isinstance(item, str | bytes) or not hasattr(item, "__len__"):
        raise VadmuxError(f"it must be an array of samples, not {shown(item)}")
    if not _is_labelled(item):
        return Side(name, checked_samples(item), None)
    samples = checked_samples(item[0])
    spans = sorted((start, end) for start, end in conformed("spans", item[1], list[tuple[float, float]]))
    seconds = len(samples) / SAMPLE_RATE
    for start, end in spans:
        if not 0 <= start <= end <= seconds + OVERRUN_S:
            raise VadmuxError(
                f"it lasts {seconds:g} s, so ({start:g}, {end:g}) is not a span of it in seconds"
            )
    return Side(name, samples, spans)

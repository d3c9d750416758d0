"""How commands report: JSON or a table on standard output, progress and warnings on standard error."""

import itertools
import json
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

# A group's title, and the label of each key in it.
Groups = Mapping[str, Mapping[str, str]]

FEC_LABELS = {
    "measured_ber": "error rate, as measured",
    "parity_share": "line given to parity",
    "bits_corrected": "bits corrected",
    "uncorrected_words": "codewords beyond correction",
}
DATAGRAM_LABELS = {
    "lost_datagram_share": "datagrams lost",
    "mended_datagram_share": "datagrams recovered",
    "reordered_datagram_share": "datagrams reordered",
    "parity_datagram_share": "parity datagrams added",
}
LATENCY_LABELS = {
    "data_latency_p50_ms": "end to end, median",
    "data_latency_p95_ms": "end to end, 95% within",
    "data_latency_p99_ms": "end to end, 99% within",
    "data_round_trip_p50_ms": "small message's round trip, median",
    "data_round_trip_p99_ms": "round trip, 99% within",
}

_UNITS = {"bps": "bit/s", "kbps": "kbit/s", "ms": "ms", "s": "s", "seconds": "s", "bytes": "bytes"}
_SHARE_WORDS = {"share", "saving", "efficiency", "activity", "freezeout", "blocking"}
_DIRECTIONS = {"": "from the near end", "far_": "from the far end"}


def report(figures: Mapping[str, object], as_json: bool, stdout_taken: bool = False, text: str = "") -> None:
    """Print a command's figures: as JSON, as its own `text`, or else a row for each.

    They go to standard error when its output file is standard output.
    """
    if as_json:
        text = json.dumps(figures, allow_nan=False)
    elif not text:
        text = aligned([[_label(name), shown(name, value)] for name, value in figures.items()])
    print(text, file=sys.stderr if stdout_taken else sys.stdout)


def grouped(figures: Mapping[str, Any], groups: Groups) -> str:
    """A column for each direction. A figure with no value has no row."""
    prefixes = list(_DIRECTIONS) if any(name.startswith("far_") for name in figures) else [""]
    rows: list[list[str]] = []
    for title, labels in groups.items():
        own = [
            [f"  {label}", *(_cell(figures, prefix, name) for prefix in prefixes)]
            for name, label in labels.items()
            if any(figures.get(prefix + name) is not None for prefix in prefixes)
        ]
        heads = list(_DIRECTIONS.values()) if len(prefixes) > 1 and not rows else []
        rows += [[title, *heads], *own] if own else []
    return aligned(rows)


def _cell(figures: Mapping[str, Any], prefix: str, name: str) -> str:
    key = prefix + name
    return shown(key, figures[key], figures.get(f"{key}_ci"), figures) if key in figures else ""


def shown(
    name: str, value: object, half_width: float | None = None, run: Mapping[str, Any] | None = None
) -> str:
    """A value in the unit that its name implies. The `run`'s other figures may bound its interval."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, int | float):
        return "-" if value is None else str(value)
    words = name.split("_")
    if words[-1] == "ber":
        return f"{value:.1e}" if value else "0"
    if _SHARE_WORDS.intersection(words) or name.endswith("speech_lost"):
        scale, unit = 100, "%"
    else:
        scale, unit = 1, f" {_UNITS[words[-1]]}" if words[-1] in _UNITS else ""
    size = scale * max(abs(value), half_width or 0)
    decimals = 0 if isinstance(value, int) or size >= 100 or not size else 1 if size >= 10 else 2
    if 0 < size < 0.005:
        return f"under 0.01{unit}"
    if not half_width:
        return f"{scale * value:,.{decimals}f}{unit}"
    # Imported here, since it loads NumPy, which would slow the start of every command.
    from vadmux.lab.intervals import Interval, scale_of

    return Interval.around(value, half_width, scale_of(name, run or {})).times(scale).in_words(unit)


def _label(name: str) -> str:
    *words, last = name.split("_")
    if not words and last in _UNITS:
        return "size" if last == "bytes" else "length"
    return " ".join(words if last in _UNITS else [*words, last])


def aligned(rows: list[list[str]], gap: int = 3) -> str:
    widths = [max(map(len, column)) for column in itertools.zip_longest(*rows, fillvalue="")]
    return "\n".join((" " * gap).join(map(str.ljust, row, widths)).rstrip() for row in rows)


def warn(message: str) -> None:
    print(f"vadmux: warning: {message}", file=sys.stderr)


@contextmanager
def progress(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Show a bar on a terminal. Yields a function that takes the amount done so far."""
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(label), total=total)
        yield lambda done: bar.update(task, completed=done)

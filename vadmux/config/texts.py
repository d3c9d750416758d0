"""Readers of the options that may be repeated, such as outages."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from vadmux.errors import VadmuxError, setting


class Outage(NamedTuple):
    """A time during which the line carries nothing."""

    start_s: float
    seconds: float


def _two_numbers(text: str, form: str) -> tuple[float, float]:
    try:
        first, second = map(float, text.split(":"))
    except ValueError:
        raise VadmuxError(f"{form}, not {text!r}") from None
    return first, second


def parse_outages(texts: Sequence[str]) -> tuple[Outage, ...]:
    """Read outages written as START:SECONDS."""
    return tuple(Outage(*_two_numbers(text, "an outage is START:SECONDS, such as 5:2.5")) for text in texts)


def parse_restarts(texts: Sequence[str]) -> tuple[tuple[str, float], ...]:
    """Read restarts written as END:SECONDS."""
    restarts = []
    for text in texts:
        end, _, seconds = text.partition(":")
        try:
            restarts.append((end.strip().lower(), float(seconds)))
        except ValueError:
            raise VadmuxError(f"a restart is END:SECONDS, such as rx:2.5, not {text!r}") from None
    return tuple(restarts)


def parse_rate_changes(texts: Sequence[str]) -> tuple[tuple[float, float], ...]:
    """Read changes of a circuit's rate, written as SECONDS:KBPS."""
    return tuple(_two_numbers(text, "a rate change is SECONDS:KBPS, such as 10:36") for text in texts)


def parse_saved_talkers(texts: Sequence[str]) -> list[tuple[int, str]]:
    """Read the talkers to record, written as TALKER:FILE."""
    saved = []
    for text in texts:
        talker, _, path = text.partition(":")
        if not (talker.isdecimal() and path):
            raise VadmuxError(f"{setting('save')} takes TALKER:FILE, such as 0:first.wav, not {text!r}")
        saved.append((int(talker), path))
    if len({os.path.realpath(path) for _, path in saved}) < len(saved):
        raise VadmuxError(f"{setting('save')} names the same file twice")
    return saved


def parse_detector_settings(texts: Sequence[str]) -> dict[str, str]:
    """Read a detector's own settings, written as KEY=VALUE."""
    settings = {}
    for text in texts:
        key, equals, value = text.partition("=")
        if not equals:
            raise VadmuxError(f"{setting('detector_settings')} takes KEY=VALUE, not {text!r}")
        settings[key.strip()] = value.strip()
    return settings

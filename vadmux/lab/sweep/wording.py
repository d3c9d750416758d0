"""How a sweep's settings are written: as in the experiment's file, and in plain words for a report."""

from collections.abc import Mapping
from typing import Any

from vadmux.config.sweep import KINDS
from vadmux.lab.sweep.quantities import axis_label

# Where an option's help is about how to use the option, these say what it is.
_MEANINGS = {
    "admit_freezeout": "A call is refused if it would take freeze-out past this.",
    "bands": "The ADPCM coder's sub-bands.",
    "codec": "The speech codec.",
    "data_floor_kbps": "The rate that waiting data gets even during speech.",
    "data_kbps": "The rate of a steady source of data.",
    "detector": "The voice activity detector, which decides what is sent as speech.",
    "echo_loss_db": "What each end plays comes back this much fainter.",
    "line_kbps": "The ceiling on all that an end sends, with headers, tags and parity.",
    "max_freezeout": "The most talkers are sought that lose no more than this for want of a bearer.",
    "max_speech_lost": "The most talkers are sought that lose no more than this from any cause.",
    "policy": "Who is frozen out when the trunk is full. With fifo it is the latest to start, and with "
    "faintest whoever is furthest below their usual level.",
    "scored_talkers": "The talkers whose speech quality is scored.",
}


def shown(value: object) -> str:
    if isinstance(value, list):
        return " ".join(value) or "none"
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return str(value).lower() if isinstance(value, bool) else str(value)


def describe(point: Mapping[str, Any]) -> str:
    """By the keys of the experiment's file, for a message that asks the reader to change it."""
    return ", ".join(f"{name} = {shown(value)}" for name, value in point.items())


def name_and_unit(key: str) -> tuple[str, str]:
    name, _, unit = axis_label(key)[0].partition(" (")
    return name, unit.removesuffix(")")


def bare_value(key: str, value: object) -> str:
    """In the unit of the setting's label, for a place where that label stands nearby."""
    if isinstance(value, bool):
        return "on" if value else "off"
    if key == "ber" and isinstance(value, float) and value:
        digits, _, exponent = f"{value:.3e}".partition("e")
        return f"{float(digits):g}e{int(exponent)}"
    return shown(value * axis_label(key)[1] if isinstance(value, int | float) else value)


def plain_value(key: str, value: object) -> str:
    unit = name_and_unit(key)[1]
    return bare_value(key, value) + (unit if unit in ("", "%") else f" {unit}")


def plainly(point: Mapping[str, Any]) -> str:
    """Such as "policy: fifo; longest wait allowed: 500 ms"."""
    return "; ".join(f"{name_and_unit(key)[0]}: {plain_value(key, value)}" for key, value in point.items())


def meaning(kind: str, key: str) -> str:
    """A sentence or two on what a setting is."""
    if key not in KINDS[kind]:
        return "A setting of the detector."
    return _MEANINGS.get(key, KINDS[kind][key].help.replace("`", ""))


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]

"""Shares as people write them: 0.005 or 0.5%."""

from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple

from vadmux.errors import VadmuxError, setting


class ShareRange(NamedTuple):
    allowed: tuple[float, float] = (0, 1)
    usual: tuple[float, float] = (0, 1)


# The settings that are shares.
SHARES = {
    "activity": ShareRange(allowed=(0.01, 0.99), usual=(0.05, 0.95)),
    "admit_freezeout": ShareRange(usual=(0.0001, 0.1)),
    "ber": ShareRange(allowed=(0, 0.5)),
    "loss": ShareRange(allowed=(0, 0.5)),
    "max_freezeout": ShareRange(allowed=(0, 0.5), usual=(0.0001, 0.1)),
    "max_speech_lost": ShareRange(allowed=(0, 0.5), usual=(0.0001, 0.15)),
    "modem_share": ShareRange(usual=(0, 0.5)),
}


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def parse_share(name: str, given: object, warn: Callable[[str], None] = lambda message: None) -> float:
    """The share from 0 to 1 that was given for the setting `name`, as a number or as text."""
    text = str(given).strip()
    in_percent = text.endswith("%")
    try:
        # In decimal, so that 0.7% is the very number that 0.007 is.
        share = float(Decimal(text.removesuffix("%")).scaleb(-2 * in_percent))
    except (ArithmeticError, ValueError):
        raise VadmuxError(f"{setting(name)} must be a share, such as 0.005 or 0.5%, not {text!r}") from None
    (lowest, highest), (least, most) = SHARES.get(name, ShareRange())
    if not lowest <= share <= highest:
        hint = f"; did you mean {text}%?" if not in_percent and lowest <= share / 100 <= highest else ""
        limits = f"between {lowest:g} and {highest:g} ({percent(highest)})"
        raise VadmuxError(f"{setting(name)} must be {limits}, not {text}{hint}")
    if share and not (in_percent and share == 1) and not least <= share <= most:
        meaning = "" if in_percent else f" means {percent(share)}, which"
        hint = (
            f"; for {text} percent, write {text}%" if not in_percent and least <= share / 100 <= most else ""
        )
        warn(f"{setting(name, text)}{meaning} is unusually {'high' if share > most else 'low'}{hint}")
    return share

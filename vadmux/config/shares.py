"""Shares as people write them: 0.005 or 0.5%."""

from decimal import Decimal

from vadmux.config.option import Option, Warn
from vadmux.errors import VadmuxError, setting


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def parse_share(option: Option, given: object, warn: Warn) -> float:
    """The share from 0 to 1 that was given for an option, as a number or as text."""
    name, text = option.name, str(given).strip()
    in_percent = text.endswith("%")
    try:
        # In decimal, so that 0.7% is the very number that 0.007 is.
        share = float(Decimal(text.removesuffix("%")).scaleb(-2 * in_percent))
    except (ArithmeticError, ValueError):
        raise VadmuxError(f"{setting(name)} must be a share, such as 0.005 or 0.5%, not {text!r}") from None
    (lowest, highest), (least, most) = option.range or (0, 1), option.usual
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

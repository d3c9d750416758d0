"""Puts a declaration into words, for the help and for the reference."""

from vadmux.config.option import REQUIRED, Option, spell_out
from vadmux.config.shares import percent


def placeholder(option: Option) -> str:
    """What stands for its value, such as HOST:PORT. An option that is only on or off has none."""
    if option.metavar or option.kind is bool:
        return option.metavar
    if option.is_address or option.is_path:
        return "HOST:PORT" if option.is_address else "FILE"
    return "SHARE" if option.share else {int: "N", float: "NUMBER"}.get(option.kind, "NAME")


def meaning(option: Option) -> str:
    text = spell_out(option.help)
    if option.secret:
        text += f" Or set {option.secret}."
    return text + " May be repeated." * (option.kind is list)


def allowed_values(option: Option) -> str:
    if option.choices:
        return option.choices_text
    return " to ".join(_number(option, limit) for limit in option.range or ())


def default_value(option: Option) -> str:
    """Empty for an option that is off, or absent, by default."""
    if option.default is REQUIRED or option.kind is bool:
        return ""
    if isinstance(option.default, int | float):
        return _number(option, option.default)
    return option.default or spell_out(option.if_omitted)


def _number(option: Option, value: float) -> str:
    return percent(value) if option.share and value else f"{value:,.10g}"

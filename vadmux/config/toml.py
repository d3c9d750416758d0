"""Reads TOML as people really save it, for configuration files and experiment files."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from typing import Any

from vadmux.config.option import Option, Warn
from vadmux.config.shares import parse_share
from vadmux.errors import VadmuxError

LARGEST_FILE = 1 << 20
_CURLY_QUOTES = "\u2018\u2019\u201a\u201c\u201d\u201e\u00ab\u00bb"
_LOOKALIKES = dict.fromkeys(_CURLY_QUOTES, "a curly quote") | dict.fromkeys(
    "\u00a0\u202f\u2007", "a non-breaking space"
)
_EXPECTED = {
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    bool: "true or false",
    dict: "a table",
    list: 'a list of texts, such as ["a"]',
}


def as_key(name: str, value: object) -> str:
    """A setting as a TOML file has it."""
    if value is None:
        return name
    return f"{name} = {value}" if re.fullmatch(r"[-+.\deE]+", str(value)) else f'{name} = "{value}"'


def decode(data: bytes) -> str:
    """The text of a file, with or without a byte order mark, and with any line endings."""
    if len(data) > LARGEST_FILE:
        raise VadmuxError("the file is too large; the limit is 1 MB")
    try:
        text = data.decode(
            "utf-16" if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"
        )
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise VadmuxError("this is not UTF-8 text; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def load(text: str) -> dict[str, Any]:
    """Parse TOML. Where text pasted from a document has a character that only looks right, name it."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        lines = text.split("\n")
        number = int(place[1]) if place else len(lines)
        # Any character may stand in a whole string or a comment.
        bare = re.sub(r"""#.*|"(?:[^"\\]|\\.)*"|'[^']*'""", "", lines[number - 1])
        for letter in re.findall(f"[{_CURLY_QUOTES}]", bare) + re.findall(r"[^\0-\x7f]", bare):
            name = _LOOKALIKES.get(letter) or f"the character {unicodedata.name(letter, '').lower()}"
            advice = "type a straight one" if letter in _CURLY_QUOTES else "type it again in plain ASCII"
            raise VadmuxError(f"line {number} has {name} (U+{ord(letter):04X}); {advice}") from None
        if share := re.search(r"[\d.]+ ?%", bare):
            raise VadmuxError(f'line {number}: a percentage needs quotes, as in "{share[0]}"') from None
        raise VadmuxError(f"{error}{_advice(str(error), lines[number - 1])}") from None
    except RecursionError:
        raise VadmuxError("its lists or tables are nested too deeply") from None
    except ValueError:
        raise VadmuxError("a number has too many digits") from None


def _advice(error: str, line: str) -> str:
    """How to correct the mistakes that someone who is used to a shell or an INI file makes."""
    if line.lstrip().startswith("```"):
        return "; remove the lines of backquotes, which belong to the page that it was copied from"
    if "\\" in line and re.search("Unescaped|hex value|Unicode", error):
        return "; put a path with backslashes in 'single quotes'"
    if re.fullmatch(r"""\s*[\w.-]+\s*=\s*[^\s"'\[{].*""", line) and "overwrite" not in error:
        return '; text needs "quotes", true and false are in lower case, and decimals take a point'
    return ""


def with_underscores(table: Mapping[str, Any]) -> dict[str, Any]:
    """A key may be written with - or with _."""
    renamed: dict[str, Any] = {}
    for key, value in table.items():
        if (name := key.replace("-", "_")) in renamed:
            raise VadmuxError(f"{name} is given twice, once with - and once with _")
        renamed[name] = value
    return renamed


def checked(key: str, value: Any, kind: type) -> Any:
    """Refuse a value of the wrong type. A whole number may be written as 5 or 5.0."""
    if kind is float and type(value) is int and abs(value) < 2**63:
        return float(value)
    if kind is int and type(value) is float and value.is_integer():
        return int(value)
    if type(value) is not kind or (
        isinstance(value, list) and not all(isinstance(item, str) for item in value)
    ):
        raise VadmuxError(f"{key} must be {_EXPECTED[kind]}, not {value!r}")
    return value


def checked_option(key: str, value: object, option: Option, warn: Warn) -> Any:
    """The value that a file gives an option, of the type that it declares. A share may be text, as "5%"."""
    if not option.share:
        return checked(key, value, option.kind)
    if not (isinstance(value, str) and "%" in value):
        checked(key, value, float)
    return parse_share(option, value, warn)


def checked_detector_setting(key: str, value: object) -> Any:
    return checked(key, value, type(value) if isinstance(value, str | int) else float)

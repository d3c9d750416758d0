"""The addresses of byte streams, `serial:DEVICE?baud=N` and `tcp://HOST:PORT`, and the rate they imply."""

from typing import NamedTuple

from vadmux.config.trunk import HIGHEST_KBPS, LOWEST_KBPS
from vadmux.errors import VadmuxError, setting

SERIAL_SCHEME, TCP_SCHEME = "serial:", "tcp://"
LOWEST_BAUD, HIGHEST_BAUD = round(1000 * LOWEST_KBPS), 1000 * HIGHEST_KBPS
_PARAMETERS = {SERIAL_SCHEME: ("baud", "rtscts"), TCP_SCHEME: ("baud", "mode")}
_SWITCH = {"1": True, "true": True, "on": True, "0": False, "false": False, "off": False}
_LISTENS = {"listen": True, "connect": False}


class StreamAddress(NamedTuple):
    """A serial port or a TCP connection. `target` is the device, or HOST:PORT.

    `baud` on TCP is that of the serial line behind it. `listens` is None if the node's role decides it.
    """

    scheme: str
    target: str
    baud: int | None = None
    rtscts: bool = False
    listens: bool | None = None

    def __str__(self) -> str:
        return self.scheme + self.target


def parse_stream(link: object, option: str) -> StreamAddress | None:
    """The stream that a link's address names, or None if it is a UDP address."""
    text = link.strip() if isinstance(link, str) else ""
    scheme = next((each for each in _PARAMETERS if text.lower().startswith(each)), None)
    target, _, query = text[len(scheme or "") :].partition("?")
    if scheme is None or (scheme == SERIAL_SCHEME and target.isdecimal()):  # a host may be named "serial"
        return None
    given: dict[str, str] = {}
    for parameter in filter(None, query.lower().split("&")):
        name, _, value = parameter.partition("=")
        if name not in _PARAMETERS[scheme]:
            raise VadmuxError(f"{option}: {scheme} takes {' and '.join(_PARAMETERS[scheme])}, not {name!r}")
        if name in given:
            raise VadmuxError(f"{option} has {name} twice")
        given[name] = value
    if scheme == TCP_SCHEME:
        target = target.removesuffix("/")
    elif not (target and target.isprintable() and "baud" in given):
        raise VadmuxError(
            f"{option} takes a device and its baud rate, as in serial:/dev/ttyUSB0?baud=57600, not {link!r}"
        )
    elif target.startswith("///"):
        target = target[2:]
    return StreamAddress(
        scheme,
        target,
        _baud(given["baud"], option) if "baud" in given else None,
        bool(_choice(given, "rtscts", _SWITCH, option)),
        _choice(given, "mode", _LISTENS, option),
    )


def implied_line_kbps(
    stream: StreamAddress | None, talkers: int | None, bearers: int | None, line_kbps: float | None
) -> float | None:
    """A trunk that states no size takes all of its serial line. Start and stop bits are part of that rate."""
    if not (stream and stream.baud):
        return line_kbps
    if isinstance(line_kbps, int | float) and line_kbps > stream.baud / 1000:
        raise VadmuxError(
            f"{setting('line_kbps', line_kbps)} is more than {stream} carries at {stream.baud} baud; "
            "leave it out to use the whole line"
        )
    return stream.baud / 1000 if talkers is not None and bearers is None and line_kbps is None else line_kbps


def _baud(text: str, option: str) -> int:
    if not (
        text.isascii() and text.isdecimal() and len(text) < 9 and LOWEST_BAUD <= int(text) <= HIGHEST_BAUD
    ):
        raise VadmuxError(
            f"{option}: baud must be a whole number from {LOWEST_BAUD} to {HIGHEST_BAUD}, not {text!r}"
        )
    return int(text)


def _choice(given: dict[str, str], name: str, choices: dict[str, bool], option: str) -> bool | None:
    if name in given and given[name] not in choices:
        raise VadmuxError(f"{option}: {name} must be one of {', '.join(choices)}, not {given[name]!r}")
    return choices[given[name]] if name in given else None

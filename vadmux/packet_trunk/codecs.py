"""Finding a codec by its name, and holding a user's codec to its contract."""

import math
import numbers
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from vadmux.codec.adpcm_packets import AdpcmCodec
from vadmux.codec.base import Codec
from vadmux.codec.libopus import load_libopus
from vadmux.codec.opus import OpusCodec
from vadmux.errors import VadmuxError, setting
from vadmux.plugins import Plugin, copier, is_plugin, load_plugin, plugin_failure, suggestion
from vadmux.units import SAMPLE_RATE, Samples

BUILT_IN: dict[str, type[Codec]] = {codec.name: codec for codec in (AdpcmCodec, OpusCodec)}
_LOWEST_KBPS, _HIGHEST_KBPS = 0.1, 1000
# One packet that a decoder fails on may have been damaged on the line. So many in a row show a bug.
_MOST_FAILED_PACKETS = 3


def find_codec(name: str | type[Codec]) -> type[Codec]:
    """The codec that "adpcm", "opus", "MODULE:CLASS" or a Plugin names. A class is only checked."""
    found: object = name
    if isinstance(name, str):
        if name not in BUILT_IN and not is_plugin(name):
            raise VadmuxError(f"there is no codec {name!r}; {suggestion(name, [*BUILT_IN, 'MODULE:CLASS'])}")
        found = BUILT_IN.get(name) or load_plugin(f"codec {name!r}", name)
        if isinstance(name, Plugin) and isinstance(found, Codec):
            found = _class_that_copies(found)
    elif not isinstance(name, type):
        raise VadmuxError(f"{setting('codec')} must be a name, MODULE:CLASS or a class, not {name!r}")
    title = f"codec {name if isinstance(name, str) else name.__name__!r}"
    if not (isinstance(found, type) and issubclass(found, Codec)):
        raise VadmuxError(f"{title} must be a subclass of vadmux.Codec")
    if fault := _fault_of(found):
        raise VadmuxError(f"{title} must {fault}")
    if issubclass(found, OpusCodec):
        load_libopus()
    return found


def _class_that_copies(codec: Codec) -> type[Codec]:
    """A class with the object's attributes, whose instances are copies of it. So its period is fixed."""
    if not hasattr(codec, "period_samples"):
        raise VadmuxError(
            f"the __init__ of codec {type(codec).__name__} must call super().__init__(period_ms)"
        )

    def make(kind: type, period_ms: int) -> Codec:
        if period_ms != codec.period_ms:
            raise VadmuxError(
                f"the object was made for periods of {codec.period_ms} ms, not {period_ms}; give its class"
            )
        return copier(codec)()

    names = "name", "min_kbps", "good_kbps", "max_kbps", "delay_samples", "period_ms"
    attributes = {name: getattr(codec, name, None) for name in names}
    return type(type(codec).__name__, (type(codec),), {**attributes, "__new__": make})


def _fault_of(codec: type[Codec]) -> str | None:
    if codec.encode is Codec.encode:
        return "define encode(self, samples, budget_bytes)"
    if codec.decode is Codec.decode:
        return "define decode(self, packet)"
    name = getattr(codec, "name", None)
    if not (isinstance(name, str) and name and name.isprintable()):
        return "have a name, as one line of text"
    if not issubclass(codec, BUILT_IN.get(name, Codec)):
        return f"have a name of its own, not {name!r}"
    rates: list[Any] = [getattr(codec, each, None) for each in ("min_kbps", "good_kbps", "max_kbps")]
    if not (
        all(isinstance(rate, numbers.Real) for rate in rates)
        and _LOWEST_KBPS <= rates[0] <= rates[1] <= rates[2] <= _HIGHEST_KBPS
    ):
        return f"have min_kbps <= good_kbps <= max_kbps, from {_LOWEST_KBPS} to {_HIGHEST_KBPS}, not {rates}"
    if not (isinstance(codec.delay_samples, int) and 0 <= codec.delay_samples <= SAMPLE_RATE):
        return f"have a whole number from 0 to {SAMPLE_RATE} as delay_samples, not {codec.delay_samples!r}"
    return None


def make_codec(codec: type[Codec], period_ms: int) -> Codec:
    """A codec for one talker and direction."""
    is_trusted = codec in BUILT_IN.values() or issubclass(codec, TrustedCodec)
    return codec(period_ms) if is_trusted else CheckedCodec(codec, period_ms)


class TrustedCodec(Codec):
    """A wrapper that checks a user's codec by itself. It gives an empty packet for one that is lost."""


class CheckedCodec(Codec):
    """A wrapper for the user's codec, which turns its exceptions and wrong answers into VadmuxError."""

    def __init__(self, codec: type[Codec], period_ms: int) -> None:
        super().__init__(period_ms)
        self._title = f"codec {codec.name}"
        self._codec: Codec = self._call(codec, period_ms)
        self._failed_packets = 0

    def encode(self, samples: Samples, budget_bytes: int) -> bytes:
        packet = self._call(self._codec.encode, samples.copy(), budget_bytes)
        if not isinstance(packet, bytes | bytearray):
            raise VadmuxError(f"{self._title} must return bytes from encode, not {type(packet).__name__}")
        if not 1 <= len(packet) <= budget_bytes:
            raise VadmuxError(
                f"{self._title} made a packet of {len(packet)} bytes, but it must have 1 to {budget_bytes}"
            )
        return bytes(packet)

    def decode(self, packet: bytes) -> Samples | None:
        try:
            audio = self._checked("decode", self._call(self._codec.decode, bytes(packet)))
        except VadmuxError:
            self._failed_packets += 1
            if self._failed_packets >= _MOST_FAILED_PACKETS:
                raise
            return None
        self._failed_packets = 0
        return audio

    def conceal(self) -> Samples | None:
        return self._checked("conceal", self._call(self._codec.conceal))

    def set_rate(self, kbps: float) -> None:
        self._call(self._codec.set_rate, kbps)

    def reset(self) -> None:
        self._call(self._codec.reset)

    def _call(self, function: Callable[..., Any], *arguments: object) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            raise plugin_failure(self._title, error) from error

    def _checked(self, method: str, audio: object) -> Samples | None:
        if audio is None:
            return None
        if not isinstance(audio, np.ndarray):
            shown = " ".join(reprlib.repr(audio).split())
        elif audio.shape != (self.period_samples,) or audio.dtype.kind != "f":
            shown = f"{audio.dtype} with the shape {audio.shape}"
        elif not math.isfinite(np.abs(audio).max()):
            shown = "NaN or infinity"
        else:
            return audio
        raise VadmuxError(
            f"{self._title} must return an array of {self.period_samples} floats from {method}, not {shown}"
        )

"""From a detector's name and settings, as a user types them, to a detector."""

import dataclasses
import importlib
import math
import numbers
import typing
from collections.abc import Mapping
from types import MappingProxyType, NoneType

from vadmux.arguments import checked
from vadmux.detect.base import Detector
from vadmux.detect.checked import CheckedPlugin
from vadmux.errors import VadmuxError
from vadmux.plugins import NameOrPlugin, Plugin, class_of, copier, is_plugin, load_plugin, suggestion

ENTRY_POINT_GROUP = "vadmux.detectors"

BUILT_IN = {
    "stepsize": "stepsize:StepSize",
    "stepsize-classic": "papers.stepsize_classic:ClassicStepSize",
    "stepsize-5band": "papers.stepsize_classic:FiveBandStepSize",
    "lynch": "papers.lynch:Lynch",
    "un-kim": "papers.un_kim:UnKim",
    "np": "papers.pencak_nelson:PencakNelson",
    "led": "papers.led:Led",
    "aled": "papers.led:Aled",
    "led2": "papers.led:Led2",
    "dled": "papers.led:Dled",
    "robust": "robust:Robust",
    "webrtc": "peers.webrtc:WebRtc",
    "silero": "peers.silero:Silero",
    "always": "always:Always",
}

_TRUTHS = {"true": True, "yes": True, "on": True, "1": True}
_TRUTHS |= {"false": False, "no": False, "off": False, "0": False}
_EXPECTED = {bool: "true or false", int: "a whole number", float: "a finite number", str: "text"}


def detector_names() -> list[str]:
    """The names of the built-in detectors, then of those that installed packages offer."""
    return [*BUILT_IN, *sorted(_installed().keys() - BUILT_IN.keys())]


@checked()
def make_detector(name: NameOrPlugin, settings: Mapping[str, object] = MappingProxyType({})) -> Detector:
    """Make a detector from its name, `module:Class` or class. A setting given as text is converted.

    An object of a detector is copied. It keeps its own settings, and takes no others.
    """
    kind = detector_class(name)
    if isinstance(name, Plugin) and isinstance(name.target, Detector):
        if settings:
            raise VadmuxError(f"detector {name} is an object, which has its own settings; give its class")
        return _copy_of(name, name.target)
    values = _converted(name, kind.Settings, settings)
    if _is_built_in(kind):
        return kind(kind.Settings(**values))
    return CheckedPlugin(name, lambda: kind(kind.Settings(**values)))


def detector_class(name: str) -> type[Detector]:
    if name in BUILT_IN:
        module, _, attribute = BUILT_IN[name].partition(":")
        return getattr(importlib.import_module(f"vadmux.detect.{module}"), attribute)
    target = name if is_plugin(name) else _installed().get(name)
    if target is None:
        raise VadmuxError(f"there is no detector {name!r}; {suggestion(name, detector_names())}")
    found = load_plugin(f"detector {name!r}", target)
    kind = class_of(found) if isinstance(name, Plugin) else found
    if not (isinstance(kind, type) and issubclass(kind, Detector)):
        raise VadmuxError(f"detector {name!r} must be a subclass of vadmux.BlockDetector or vadmux.Detector")
    if vars(kind.Settings).get("__dataclass_fields__") is None:
        raise VadmuxError(f"the Settings of detector {name!r} must be a dataclass")
    return kind


def setting_names(name: str) -> list[str]:
    return [field.name for field in dataclasses.fields(detector_class(name).Settings)]


def _installed() -> dict[str, str]:
    from importlib.metadata import entry_points  # slow to import

    return {point.name: point.value for point in entry_points(group=ENTRY_POINT_GROUP)}


def _is_built_in(kind: type[Detector]) -> bool:
    return f"{kind.__module__.removeprefix('vadmux.detect.')}:{kind.__name__}" in BUILT_IN.values()


def _copy_of(name: str, detector: Detector) -> Detector:
    """What `make_detector` made is made afresh, since a kernel's state does not survive copying."""
    if isinstance(detector, CheckedPlugin):
        fresh: Detector = detector.fresh()
    elif _is_built_in(type(detector)):
        fresh = type(detector)(detector.settings)
    else:
        return CheckedPlugin(name, copier(detector))
    fresh.lookahead_ms, fresh.hangover_ms = detector.lookahead_ms, detector.hangover_ms
    return fresh


def _converted(name: str, settings_class: type, settings: Mapping[str, object]) -> dict[str, object]:
    defaults = {field.name: field.default for field in dataclasses.fields(settings_class)}
    try:
        hints = typing.get_type_hints(settings_class)
    except NameError:
        hints = {key: type(default) for key, default in defaults.items()}
    values: dict[str, object] = {}
    for key, value in settings.items():
        field = key.replace("-", "_")
        if field not in defaults:
            raise VadmuxError(f"detector {name} has no setting {key!r}; {suggestion(field, defaults)}")
        kinds = typing.get_args(hints[field]) or (hints[field],)
        kind = next((kind for kind in kinds if kind in _EXPECTED), None)
        if NoneType in kinds and str(value).lower() == "none":
            values[field] = None
            continue
        try:
            values[field] = value if kind is None else _as_kind(kind, value)
        except (KeyError, ValueError, OverflowError):
            raise VadmuxError(f"{name}'s {key} must be {_EXPECTED[kind or str]}, not {value!r}") from None
    return values


def _as_kind(kind: type, value: object) -> object:
    if kind is bool:
        return _TRUTHS[str(value).lower()]
    if kind is str:
        return str(value)
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise ValueError
    number = float(value)
    if not math.isfinite(number) or (kind is int and not number.is_integer()):
        raise ValueError
    return kind(number)

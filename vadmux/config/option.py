"""How an option is declared, and what every group of options can do."""

import dataclasses
import inspect
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, replace
from functools import wraps
from types import NoneType, UnionType
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar, dataclass_transform, get_args, get_origin

from vadmux.arguments import conformed
from vadmux.errors import VadmuxError, require_range, setting

FileName: TypeAlias = str | os.PathLike[str]
AddressLike: TypeAlias = str | int | tuple[str, int]
Warn: TypeAlias = Callable[[str], None]

Group = TypeVar("Group", bound="Options")

# In place of a default, for an option that must be given.
REQUIRED: Any = MISSING
_DECLARED: dict[type, dict[str, "Option"]] = {}


def spell_out(text: str) -> str:
    """Write each `name` in backquotes as the reader would write that option."""
    return re.sub(r"`(\w+)`", lambda match: setting(match[1]), text)


class Need(NamedTuple):
    """A condition that an option depends on, and what to tell the user when it does not hold.

    The parameters of `holds` name options, or facts of the run that `config.effect.FACTS` lists.
    The condition is passed over in a run that does not know all of them. `otherwise` completes
    "It has no effect if ..." among an option's `needs`, and "It ..." among what it `requires`.
    """

    holds: Callable[..., object]
    otherwise: str

    @property
    def names(self) -> tuple[str, ...]:
        code = self.holds.__code__
        return code.co_varnames[: code.co_argcount]

    def fails(self, known: Mapping[str, object]) -> bool:
        return all(name in known for name in self.names) and not self.holds(*map(known.get, self.names))


@dataclass(frozen=True, kw_only=True)
class Option:
    """The declaration of one option. In its texts, `name` in backquotes stands for another option."""

    help: str
    # The lowest and the highest number, or else the only values that it takes.
    range: tuple[float, float] | None = None
    choices: Sequence[object] = ()
    # Without these it has no effect, and the user is warned.
    needs: Sequence[Need] = ()
    # Without these it is refused.
    requires: Sequence[Need] = ()
    # What a default of None means.
    if_omitted: str = ""
    # A share may be written as 0.5% or 0.005. One outside `usual` gets a warning.
    share: bool = False
    usual: tuple[float, float] = (0, 1)
    # Makes the value of an option that may be repeated from its texts.
    parse: Callable[[Sequence[str]], object] | None = None
    metavar: str = ""
    # Without dashes in front. It is the name, with - for _, unless it is given.
    flag: str = ""
    short_flag: str = ""
    # Whether a command takes it by position, with no flag.
    argument: bool = False
    # Values for the shell to offer, where others are allowed too.
    examples: Sequence[str] = ()
    # For a file that holds a secret: the variable that may hold the secret itself.
    secret: str = ""
    # Its heading in the help. It is its group's, unless it is given.
    section: str = ""
    # Whether the heading is another group's, whose own options then come first.
    is_guest: bool = False
    # `declared` fills these in from the field.
    name: str = ""
    default: Any = None
    annotation: Any = None

    @property
    def _types(self) -> set[Any]:
        members = get_args(self.annotation) if isinstance(self.annotation, UnionType) else [self.annotation]
        return {get_origin(member) or member for member in members} - {NoneType}

    @property
    def is_address(self) -> bool:
        return self._types == {str, int, tuple}

    @property
    def is_path(self) -> bool:
        """Whether it names files, alone or as part of each value."""
        return os.PathLike.__name__ in str(self.annotation)

    @property
    def kind(self) -> type:
        """What a user writes: bool, int, float, str, or a list of texts."""
        if self._types & {Sequence, Mapping, tuple} and not self.is_address:
            return list
        return self._types.pop() if self._types in ({bool}, {int}, {float}) else str

    @property
    def variable(self) -> str:
        return "VADMUX_" + self.flag.replace("-", "_").upper()

    @property
    def choices_text(self) -> str:
        *others, last = map(str, self.choices)
        return f"{', '.join(others)} or {last}" if others else last

    def check(self, value: Any) -> None:
        """Refuse a value that is outside the range or the choices."""
        if value is None and self.default is None:
            return
        if self.choices and value not in self.choices:
            raise VadmuxError(f"{setting(self.name)} must be {self.choices_text}, not {value!r}")
        if self.range:
            require_range(setting(self.name), value, *self.range)


def option(default: Any, help: str, **details: Any) -> Any:
    """Declare an option, as a field of a group. The `details` are fields of Option."""
    return _as_field(Option(default=default, help=help, is_guest="section" in details, **details))


def variant(group: type["Options"], name: str, **changes: Any) -> Any:
    """Declare another group's option again, for a command where its help or its default differs."""
    return _as_field(replace(declared(group)[name], **changes))


def _as_field(declaration: Option) -> Any:
    if isinstance(declaration.default, dict):
        return field(default_factory=dict, metadata={Option: declaration})
    return field(default=declaration.default, metadata={Option: declaration})


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Options:
    """The base of every group of options. It checks their values against their types and declarations."""

    # The heading of the group's own options in the help.
    section: ClassVar[str] = "Options"

    def __init__(self, **values: Any) -> None:
        defaults = {name: each.default for name, each in declared(type(self)).items()}
        missing = {name for name in defaults if defaults[name] is REQUIRED} - set(values)
        if wrong := missing | (set(values) - set(defaults)):
            raise TypeError(f"missing or unknown options of {type(self).__name__}: {sorted(wrong)}")
        vars(self).update(defaults | values)
        self.__post_init__()

    def __post_init__(self) -> None:
        declarations = declared(type(self))
        for each in dataclasses.fields(self):
            # An address has a parser of its own, which says more.
            if not (each.name in declarations and declarations[each.name].is_address):
                vars(self)[each.name] = conformed(
                    each.name, getattr(self, each.name), each.type, each.default
                )
        for name, declaration in declarations.items():
            declaration.check(getattr(self, name))
        for name, declaration in declarations.items():
            for need in declaration.requires:
                if need.fails(vars(self)) and _differs(getattr(self, name), declaration.default):
                    raise VadmuxError(f"{setting(name)} {spell_out(need.otherwise)}")


@dataclass_transform(kw_only_default=True, frozen_default=True)
def option_group(group: type[Group]) -> type[Group]:
    """Make a group a frozen dataclass. It gets no methods of its own, whose making would slow every start."""
    group.__init__ = Options.__init__  # type: ignore[method-assign]
    return dataclass(frozen=True, kw_only=True, init=False, repr=False, eq=False)(group)


def _differs(value: object, default: object) -> bool:
    return value not in (default, [])


def declared(group: type[Options]) -> dict[str, Option]:
    """A class's options by name, in the order of its bases, with its own first.

    A subclass may repeat a field with another default, and the field keeps its declaration.
    """
    if group not in _DECLARED:
        _DECLARED[group] = _collect(group)
    return _DECLARED[group]


def _collect(group: type[Options]) -> dict[str, Option]:
    fields = {each.name: each for each in dataclasses.fields(group)}
    found: dict[str, Option] = {}
    for base in group.__mro__:
        for name in inspect.get_annotations(base):
            own = vars(base).get("__dataclass_fields__", {}).get(name)
            if name not in found and own and (declaration := own.metadata.get(Option)):
                has_factory = fields[name].default_factory is not MISSING
                found[name] = replace(
                    declaration,
                    name=name,
                    default=declaration.default if has_factory else fields[name].default,
                    annotation=own.type,
                    flag=declaration.flag or name.replace("_", "-"),
                    section=declaration.section or vars(base).get("section", Options.section),
                )
    return found


def changed(options: Options) -> list[str]:
    """The names of the options that are not at their defaults."""
    declarations = declared(type(options))
    return [name for name in declarations if _differs(getattr(options, name), declarations[name].default)]


def values_for(group: type[Options], source: Options) -> dict[str, Any]:
    """The values in `source` of a class's options, as keywords. None is left to the class's default."""
    values = vars(source)
    return {name: values[name] for name in declared(group) if values.get(name) is not None}


def build(group: type[Group], source: Options, **others: Any) -> Group:
    """Make a settings class from the options that it shares with `source`, and from `others`."""
    return group(**values_for(group, source) | others)


def positional(names: str) -> Callable[[type[Group]], type[Group]]:
    """Fix the order of a public class's positional arguments. Options that are added later are keywords."""
    order = names.split()

    def decorate(group: type[Group]) -> type[Group]:
        by_keyword = group.__init__
        own, *others = inspect.signature(by_keyword).parameters.values()
        rest = {each.name: each.replace(kind=each.KEYWORD_ONLY) for each in others}
        first = [rest.pop(name).replace(kind=own.kind) for name in order]
        signature = inspect.Signature([own, *first, *rest.values()], return_annotation=None)

        @wraps(by_keyword)
        def init(self: Group, /, *values: Any, **keywords: Any) -> None:
            if len(values) > len(order):
                raise TypeError(f"{group.__name__} takes at most {len(order)} positional arguments")
            by_keyword(self, **dict(zip(order, values, strict=False)), **keywords)

        vars(init)["__signature__"] = signature
        for name, member in {"__init__": init, "__match_args__": tuple(order)}.items():
            setattr(group, name, member)
        return group

    return decorate

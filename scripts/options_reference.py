"""Makes docs/reference/options.md from the declarations in vadmux/config."""

from collections.abc import Iterable, Iterator

from vadmux.cli.flags import as_flag
from vadmux.config import describe
from vadmux.config.commands import COMMANDS, help_order
from vadmux.config.effect import FACTS
from vadmux.config.environment import OTHER_VARIABLES
from vadmux.config.node import LiveNodeOptions
from vadmux.config.option import REQUIRED, Option, declared, spell_out
from vadmux.config.sweep import KINDS
from vadmux.config.trunk import TrunkRunOptions
from vadmux.errors import settings_spelt

_KNOWN_TO_COMMANDS = {name for command in COMMANDS.values() for name in declared(command)} | set(FACTS)
_INTRODUCTION = """\
# Options

<!-- Made from vadmux/config by `python -m scripts.write_reference`. Do not edit. -->

One option has the same name, range and default wherever it is given.

| where | `--max-wait-ms 50` is written | taken by |
|---|---|---|
| a flag | `--max-wait-ms 50` | the commands named below |
| the environment | `VADMUX_MAX_WAIT_MS=50` | `tx`, `rx` and `link` |
| a configuration file | `max-wait-ms = 50`, with `-` or `_` | `tx`, `rx` and `link`, with `--config FILE` |
| an experiment file | `max_wait_ms = 50` | `sweep`; see [its keys](#keys-of-experiment-files) |
| Python | `max_wait_ms=50` | `dial`, `answer`, `TrunkRun`, `VoiceSettings` and `LineSettings` |

A flag beats the environment, which beats the configuration file. A SHARE may be written as `0.5%` or `0.005`,
and in Python only as `0.005`. A value outside its range is refused. An option that can have no effect gets a
warning that says why.

## Configuration files

```toml
link = "rx.example.net:5000"
key-file = "link.key"
talkers = 24
bearers = 12
bit-dropping = true
erlangs = 20
admit-freezeout = "0.5%"
save = ["0:first.wav", "1:second.wav"]
```

- The file is TOML of at most 1 MB, in UTF-8 or UTF-16. Its keys are the command's flags, under no table.
- A path starts from the file's folder. `~` is your home, and `-` is standard input or output.
- An option that may be repeated takes one text or a list. A flag or a variable replaces the whole list.
- A detector's own settings may also be written as `set.KEY = VALUE`.
- An unknown key is refused with the nearest right one, and exit status 2.
- Secrets stay out of it. Name their files, or set their variables, which beat the files that it names.

## Variables

Write `true` or `false` for an option that is on or off, and put spaces between the values of one that may be
repeated. An empty variable counts as not set. A `VADMUX_*` variable that no command reads gets a warning with
the nearest right one. {others} belong to the project's tooling, and get none.
"""


def page() -> str:
    others = " and ".join(f"`{name}`" for name in OTHER_VARIABLES)
    parts = [_INTRODUCTION.format(others=others).rstrip()]
    with settings_spelt(lambda name, value: f"`{as_flag(name, value)}`"):
        parts += _sections()
    with settings_spelt(lambda name, value: f"`{name}`"):
        parts += _experiment_keys()
    return "\n\n".join(parts) + "\n"


def _sections() -> Iterator[str]:
    """An option that several commands take in the same way has one row."""
    taken = [(option, name) for name, command in COMMANDS.items() for option in command.offered()]
    sections: dict[str, dict[tuple[str, ...], list[str]]] = {}
    for option, command in sorted(taken, key=lambda pair: help_order(pair[0])):
        if not option.argument:
            row = (_flag(option), *_cells(option))
            sections.setdefault(option.section, {}).setdefault(row, []).append(command)
    for section, rows in sections.items():
        yield "## Other options" if section == "Options" else f"## {section}"
        flags = [row[0] for row in rows]
        together = sorted(rows, key=lambda row: flags.index(row[0]))
        yield _table(
            ["flag", "meaning", "values", "default", "commands"],
            ([*row, "all" if len(rows[row]) == len(COMMANDS) else ", ".join(rows[row])] for row in together),
        )


def _flag(option: Option) -> str:
    short = f"`-{option.short_flag}`, " if option.short_flag else ""
    flag = f"--{option.flag} {describe.placeholder(option)}".strip()
    is_keyword = option.name in declared(TrunkRunOptions) | declared(LiveNodeOptions)
    renamed = is_keyword and option.name != option.flag.replace("-", "_")
    return f"{short}`{flag}`" + (f" (`{option.name}` in Python)" if renamed else "")


def _cells(option: Option) -> list[str]:
    sentences = [describe.meaning(option), *(f"It {spell_out(need.otherwise)}." for need in option.requires)]
    needs = [need for need in option.needs if _KNOWN_TO_COMMANDS.issuperset(need.names)]
    if needs:
        sentences.append(f"No effect if {'; or if '.join(spell_out(need.otherwise) for need in needs)}.")
    default = "required" if option.default is REQUIRED else describe.default_value(option)
    return [" ".join(sentences), describe.allowed_values(option), default]


def _experiment_keys() -> Iterator[str]:
    yield "## Keys of experiment files"
    yield "These go under `[settings]` or `[grid]`. A detector's own settings are written as `set.KEY`."
    flags = [option for name in ("simulate", "trunk") for option in COMMANDS[name].offered()]
    for kind, options in KINDS.items():
        own = [option for option in options.values() if option not in flags]
        shared = ", ".join(f"`{name}`" for name in sorted(options) if options[name] in flags)
        yield f'### kind = "{kind}"'
        yield f"These mean what their flags do: {shared}."
        yield _table(
            ["key", "meaning", "values", "default"], ([f"`{each.name}`", *_cells(each)] for each in own)
        )


def _table(heads: list[str], rows: Iterable[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (heads, *rows)]
    return "\n".join([lines[0], "|---" * len(heads) + "|", *lines[1:]])

"""One declaration gives an option its flag, variable, key, keyword, checks and warnings."""

import dataclasses
import inspect
import pickle
import re

import pytest
import typer

import vadmux
from vadmux.cli.flags import as_flag, typer_function
from vadmux.config.commands import COMMANDS, LinkCommand
from vadmux.config.effect import FACTS, without_effect
from vadmux.config.node import LiveNodeOptions
from vadmux.config.option import Need, Options, declared, option, option_group
from vadmux.config.sweep import KINDS
from vadmux.errors import VadmuxError, settings_spelt

EVERY_OPTION = [
    *(each for command in COMMANDS.values() for each in declared(command).values()),
    *(each for kind in KINDS.values() for each in kind.values()),
]
NAMES = {each.name for each in EVERY_OPTION}


@option_group
class HumOptions(Options):
    hum_hz: int = option(50, "Hum.", choices=(50, 60), needs=[Need(lambda hum: hum, "there is no `hum`")])
    hum: float = option(0.0, "How much.", range=(0, 0.5), share=True)
    hum_log: bool = option(False, "Log it.", requires=[Need(lambda hum: hum, "needs `hum`")])


@option_group
class HummingLink(HumOptions, LinkCommand):
    pass


def run_humming_link(*arguments):
    seen, app = [], typer.Typer()
    app.command("link")(typer_function(HummingLink, seen.append))
    with settings_spelt(as_flag):
        app(["--listen", "1", "--forward", "2", *map(str, arguments)], standalone_mode=False)
        warnings = []
        dataclasses.replace(seen[0], warn=warnings.append).warn_of_no_effect(without_effect(seen[0].options))
    return seen[0].options, warnings


def test_a_new_option_needs_only_its_declaration(tmp_path, monkeypatch):
    (config := tmp_path / "link.toml").write_text('hum = "10%"')
    assert run_humming_link("--config", config)[0].hum == 0.1
    assert run_humming_link("--hum-hz", 50)[1] == ["--hum-hz has no effect: there is no --hum"]
    with pytest.raises(VadmuxError, match="--hum-hz must be 50 or 60, not 55"):
        run_humming_link("--hum-hz", 55)
    with pytest.raises(VadmuxError, match="--hum-log needs --hum"):
        run_humming_link("--hum-log")
    with pytest.raises(VadmuxError, match=r"hum must be between 0 and 0\.5, not 1"):
        HumOptions(hum=1)
    monkeypatch.setenv("VADMUX_HUM", "20%")
    assert run_humming_link()[0].hum == 0.2


def test_needs_and_texts_name_only_what_exists():
    """A need with a misspelt name would be passed over in silence."""
    needs = [need for each in EVERY_OPTION for need in (*each.needs, *each.requires)]
    assert {name for need in needs for name in need.names} - NAMES == set(FACTS)
    assert {name for each in EVERY_OPTION for need in each.requires for name in need.names} <= NAMES
    texts = [each.help + each.if_omitted for each in EVERY_OPTION] + [need.otherwise for need in needs]
    assert set(re.findall(r"`(.*?)`", " ".join(texts))) <= NAMES


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_has_each_flag_once(name):
    flags = [each.flag for each in COMMANDS[name].offered()]
    assert len(set(flags)) == len(flags)
    assert set(COMMANDS[name].omits) <= set(declared(COMMANDS[name]))


def test_every_option_of_a_node_is_a_keyword():
    vadmux.dial("127.0.0.1:9", **{name: each.default for name, each in declared(LiveNodeOptions).items()})


def test_positional_arguments_keep_their_order():
    run = vadmux.TrunkRun(8, 4, 0.3, 2.0, 5.0, True, "always")
    assert (run.activity, run.talkspurt_s, run.seconds, run.bit_dropping) == (0.3, 2, 5, True)
    assert pickle.loads(pickle.dumps(run)) == dataclasses.replace(run) == run != vadmux.TrunkRun(8, 4)
    assert set(inspect.signature(vadmux.TrunkRun).parameters) == set(vars(run))
    with pytest.raises(TypeError, match="multiple values"):
        vadmux.LineSettings(0.1, ber=0.2)
    with pytest.raises(TypeError, match="at most 10"):
        vadmux.LineSettings(*[0] * 11)


@pytest.mark.parametrize("value", ["0.1", None, float("nan")])
def test_what_is_not_a_number_is_refused_by_name(value):
    with pytest.raises(VadmuxError, match=r"^ber must be"):
        vadmux.LineSettings(ber=value)

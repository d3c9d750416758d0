"""Configuration files and variables."""

import json
import re
from pathlib import Path

import pytest

from testbed.places import ROOT
from testbed.processes import free_port
from vadmux.config.commands import RxCommand, TxCommand
from vadmux.config.environment import known_variables
from vadmux.config.sources import OptionSources
from vadmux.errors import VadmuxError


@pytest.fixture
def config(tmp_path, monkeypatch):
    """A file that is not in the working directory."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "etc").mkdir()
    return tmp_path / "etc" / "node.toml"


def read(config, text, **flags):
    config.write_bytes(text if isinstance(text, bytes) else text.encode())
    return (
        OptionSources(RxCommand, {"config": "etc/node.toml", "link_listen": "9", **flags}, {})
        .read(pytest.fail)
        .options
    )


def test_a_flag_beats_the_environment_which_beats_the_file(cli, config, monkeypatch):
    ports = f"listen = {free_port()}\nforward = {free_port()}\n"
    config.write_text(ports + "seconds = 0\njson = true\nburst_rate = 100\nburst-ms = 20")
    monkeypatch.setenv("VADMUX_CONFIG", str(config))
    assert "100 bursts a second of 20 ms" in cli("link")[2]
    monkeypatch.setenv("VADMUX_BURST_MS", "30")
    assert "100 bursts a second of 30 ms" in cli("link")[2]
    assert "100 bursts a second of 10 ms" in cli("link", "--burst-ms", 10)[2]
    assert json.loads(cli("link", "--burst-ms", 1)[1])["forward_bytes_carried"] == 0
    monkeypatch.setenv("VADMUX_JSON", "false")
    status, out, error = cli("link", "--burst-ms", 0)
    assert (status, out) == (1, "")
    assert "--burst-rate has no effect" in error


def test_values_are_read_as_their_flags_are(config):
    text = """
        talkers = 8.0
        bearers = 4
        admit-freezeout = "0.5%"
        activity = 0.3
        rtp_listen = 4000
        http-name = "node.lan"
        set.on_db = 9
    """
    options = read(config, text)
    assert (options.talkers, options.admit_freezeout, options.activity) == (8, 0.005, 0.3)
    assert (options.rtp_listen, options.http_names) == ("4000", ["node.lan"])
    assert options.detector_settings == {"on_db": 9}
    assert read(config, 'set = ["on_db=9"]').detector_settings == {"on_db": "9"}


def test_paths_start_from_the_file(config):
    text = """
        talkers = 8
        bearers = 4
        key-file = "link.key"
        token-file = "~/token"
        call-log = "-"
        speech = "/srv/speech"
        timing = "a.rttm"
        save = ["1:out/b.wav"]
    """
    options = read(config, text, timing="typed.rttm")
    assert options.key_file == str(config.parent / "link.key")
    assert options.save == [(1, str(config.parent / "out" / "b.wav"))]
    assert options.token_file == str(Path.home() / "token")
    assert (options.call_log, options.speech, options.timing) == ("-", "/srv/speech", "typed.rttm")


def test_a_secret_in_the_environment_beats_one_that_the_file_names(config, monkeypatch):
    monkeypatch.setenv("VADMUX_KEY", "a key of a good length")
    assert read(config, 'key-file = "link.key"').key_file is None
    assert read(config, "", key_file="typed.key").key_file == "typed.key"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_is_the_same_however_it_was_saved(config, encoding, newline):
    options = read(config, f'fec = true{newline}audio = "é.wav"{newline}'.encode(encoding))
    assert (options.fec, options.audio) == (True, str(config.parent / "é.wav"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("bitdropping = true", "unknown key 'bitdropping'; did you mean 'bit-dropping'?"),
        ("FEC = true", "did you mean 'fec'?"),
        ("link = 5000", "belongs to tx; did you mean 'link-listen'?"),
        ('key = "sesame"', "a secret comes from 'key-file' or from VADMUX_KEY"),
        ("[rx]\nfec = true", "under no table"),
        ('config = "other.toml"', "cannot name another"),
        ('fec = "yes"', "fec must be true or false"),
        ("```toml\nfec = true\n```", "remove the lines of backquotes"),
        ("fec = True", "lower case"),
        ("detector = robust", 'text needs "quotes"'),
        ("detector = \u201crobust\u201d", "line 1 has a curly quote"),
        ('audio = "C:\\Users\\me.wav"', "'single quotes'"),
        ('audio = ""', "audio is empty"),
        ("activity = 40%", "a percentage needs quotes"),
        ("activity = 40", "did you mean 40%?"),
        ("max_wait_ms = 5000", "max-wait-ms must be between 0 and 2000"),
        ("max-wait-ms = 1\nmax_wait_ms = 2", "given twice"),
        ("save = [1]", "a list of texts"),
        pytest.param("#" * (2 << 20), "the limit is 1 MB", id="huge"),
        pytest.param("save = " + "[" * 5000, "nested too deeply", id="nested"),
        pytest.param("talkers = " + "9" * 5000, "too many digits", id="digits"),
    ],
)
def test_a_bad_file_gets_one_line_that_names_it(cli, config, text, cause):
    config.write_text(text, encoding="utf-8")
    status, _, error = cli("rx", "--link-listen", 9, "--config", config)
    (line,) = error.splitlines()
    assert status == 2 and line.startswith(f"vadmux: {config}: ") and cause in line
    assert "sesame" not in line


def test_what_is_required_must_come_from_somewhere(cli, config):
    config.write_text("fec = true")
    assert cli("tx", "--config", config) == (2, "", "vadmux: Missing option '--link'.\n")


def test_no_output_overwrites_the_file(cli, config):
    config.write_text(text := 'link = 9\naudio-out = "node.toml"')
    assert "also an input" in cli("tx", "--config", config)[2]
    assert config.read_text() == text


def test_the_file_can_be_read_again(config):
    sources = OptionSources(TxCommand, {"config": str(config), "link": "9"}, {})
    config.write_text("hangover-ms = 50")
    first = sources.read(pytest.fail)
    config.write_text("hangover-ms = -1")
    with pytest.raises(VadmuxError):
        first.sources.read(pytest.fail)
    config.write_text("hangover-ms = 70\nlink = 10")
    again = first.sources.read(pytest.fail).options
    assert (first.options.hangover_ms, again.hangover_ms, again.link) == (50, 70, "9")


def test_the_example_in_the_reference_is_valid(config):
    config.write_text(
        re.findall(r"(?s)```toml\n(.*?)```", (ROOT / "docs/reference/options.md").read_text())[0]
    )
    assert OptionSources(TxCommand, {"config": str(config)}, {}).read(pytest.fail).options.bit_dropping


@pytest.mark.parametrize(
    ("variable", "nearest"), [("VADMUX_BITDROPPING", "VADMUX_BIT_DROPPING"), ("vadmux_fec", "VADMUX_FEC")]
)
def test_an_unknown_variable_gets_a_warning(cli, monkeypatch, variable, nearest):
    for name in variable, "VADMUX_TALKERS", "VADMUX_SIP_PASSWORD", "VADMUX_CORPUS":
        monkeypatch.setenv(name, "1")
    warning = f"no command reads {variable}; did you mean {nearest}?"
    assert cli("expand", "missing.vmx", "-o", "-")[2].splitlines()[:-1] == [f"vadmux: warning: {warning}"]
    error = cli("link", "--listen", "x", "--forward", "x", "--log-json")[2]
    assert json.loads(error.splitlines()[0])["message"] == warning


def test_the_variables_of_the_deployment_and_the_manual_are_known():
    files = [ROOT / "docker-compose.yml", ROOT / "deploy" / "Dockerfile", *(ROOT / "docs").rglob("*.md")]
    named = {name for path in files for name in re.findall(r"\bVADMUX_[A-Z_]*[A-Z]\b", path.read_text())}
    assert "VADMUX_KEY" in named
    assert named <= known_variables()


@pytest.mark.parametrize(
    ("flag", "value"), [("delay-ms", "99999"), ("delay-ms", "soon"), ("loss", "90%"), ("encrypt", "maybe")]
)
def test_a_bad_variable_is_named_as_the_user_wrote_it(cli, monkeypatch, flag, value):
    variable = "VADMUX_" + flag.upper().replace("-", "_")
    monkeypatch.setenv(variable, value)
    status, _, error = cli("link", "--listen", "x", "--forward", "x")
    assert status == 2 and variable in error and f"--{flag}" not in error
    if flag != "encrypt":
        error = cli("link", "--listen", "x", "--forward", "x", f"--{flag}", value)[2]
        assert f"--{flag}" in error and variable not in error

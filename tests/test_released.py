"""What releases offered is still there, and their nodes are understood. They come from the git history."""

import io
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tarfile
from contextlib import suppress

import numpy as np
import pytest

import vadmux
from testbed.places import ROOT
from testbed.processes import fetch, free_port, likeness, read_to_end, wait_for
from tests.support import need
from vadmux.media.sample import SAMPLE_CALL

FIRST, LATEST = "2f896c8", "35df221"
DESCRIBE = """
import inspect, json, typer, vadmux
from vadmux.cli.main import app
from vadmux.detect.names import BUILT_IN, setting_names

offered = {name: setting_names(name) for name in BUILT_IN}
for name, command in typer.main.get_command(app).commands.items():
    offered["vadmux " + name] = [flag for each in command.params for flag in each.opts if flag[0] == "-"]
for name in vadmux.__all__:
    public = getattr(vadmux, name)
    offered[name] = [member for member in dir(public) if member[0] != "_"]
    if callable(public) and not issubclass(public if isinstance(public, type) else int, Exception):
        offered[name] += map(str, enumerate(inspect.signature(public).parameters))
print(json.dumps(offered))
"""


def checked_out(commit):
    """It is kept in .venv, and with it the kernels that it compiles."""
    folder = ROOT / ".venv" / f"released-{commit}"
    if not folder.exists():
        done = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
        need(done.returncode == 0, f"the git history back to {commit}")
        draft = folder.with_suffix(f".{os.getpid()}")
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(draft, filter="data")
        with suppress(OSError):  # another worker was quicker
            draft.rename(folder)
    return folder


@pytest.fixture(scope="module")
def released():
    return checked_out(FIRST)


def run_from(root):
    return {"cwd": root, "env": os.environ | {"PYTHONPATH": str(root)}}


def offered_by(root):
    done = subprocess.run([sys.executable, "-c", DESCRIBE], capture_output=True, text=True, **run_from(root))
    assert done.returncode == 0, done.stderr
    return {(name, part) for name, parts in json.loads(done.stdout).items() for part in [None, *parts]}


@pytest.mark.parametrize("commit", [FIRST, pytest.param(LATEST, marks=pytest.mark.slow)])
def test_every_name_argument_option_and_setting_remains(commit):
    assert offered_by(checked_out(commit)) < offered_by(ROOT)


def test_the_programs_in_its_manual_still_run(released, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SAMPLE_CALL, "call.wav")
    names = {}
    exec(
        "\n".join(re.findall(r"```python\n(.*?)```", (released / "docs" / "python.md").read_text(), re.S)),
        names,
    )
    assert len(vadmux.read_audio("heard.wav")) == len(names["speech"])


def exchange_data(bench, commit, old, options):
    """Starts a tx, which dials, and an rx. The one named `old` is the release. Data crosses both ways."""
    (server, address), port, content = bench.server(), free_port(), bytes(range(256)) * 40
    bench.link_port, nodes = bench.rx_port, {}
    for name, data in ("tx", ["--data-listen", port]), ("rx", ["--data-connect", address]):
        root = checked_out(commit) if name == old else ROOT
        if name == old and commit == LATEST:
            # Its kernels are compiled first, since that takes minutes on a busy machine.
            command = [
                sys.executable,
                "-m",
                "vadmux",
                "tx",
                "--link",
                free_port(),
                "--seconds",
                0,
                *options(name),
            ]
            subprocess.run([*map(str, command)], capture_output=True, **run_from(root))
        nodes[name] = getattr(bench, name)(*options(name), *data, **run_from(root))
    for node in nodes.values():
        node.wait_until("/readyz")
    users = [bench.connect(port), bench.enter_context(server.accept()[0])]
    for user in users:
        user.sendall(content)
        user.shutdown(socket.SHUT_WR)
    assert [read_to_end(user) for user in users] == [content, content]
    return nodes


def has_metric(node, name):
    return name.encode() in fetch(node.http, "/metrics")[1]


@pytest.mark.slow
@pytest.mark.parametrize("old", ["tx", "rx"])
def test_a_node_talks_to_a_released_one(bench, tmp_path, old):
    nodes = exchange_data(
        bench, FIRST, old, lambda name: ["--audio", SAMPLE_CALL, "--audio-out", tmp_path / f"{name}.wav"]
    )
    assert [name for name, node in nodes.items() if not has_metric(node, "data_wait")] == [old]
    assert [node.stop() for node in nodes.values()] == [0, 0]
    for name in nodes:
        heard = vadmux.read_audio(tmp_path / f"{name}.wav")
        assert np.median(likeness(vadmux.read_audio(SAMPLE_CALL)[:24_000], heard)) > 0.9


def start_three(bench, released, old, new_options):
    """With a key. The nodes named in `old` are the released ones."""
    nodes = {}
    for name in "rx", "link", "tx":
        root, options = (released, []) if name in old else (ROOT, new_options)
        environment = os.environ | {"PYTHONPATH": str(root), "VADMUX_KEY": "a key of a good length"}
        nodes[name] = getattr(bench, name)(*options, cwd=root, env=environment)
    return nodes


@pytest.mark.slow
@pytest.mark.parametrize(("old", "options"), [("tx rx", []), ("link", ["--fec"])])
def test_new_and_released_nodes_share_a_link(released, bench, old, options):
    nodes = start_three(bench, released, old, options)
    for node in nodes.values():
        node.wait_until("/readyz")
    if options:
        wait_for(lambda: f":{bench.link_port} cannot take parity" in nodes["tx"].log, "the peer to be named")
        wait_for(lambda: "cannot take parity" in nodes["rx"].log, "the peer to be named")
    for name in old.split():
        assert nodes[name].metric("datagrams_refused_total", reason="malformed") == 0
        assert nodes[name].metric("datagrams_refused_total", reason="key") == 0


@pytest.mark.slow
def test_nodes_that_encrypt_refuse_a_released_link(released, bench):
    nodes = start_three(bench, released, "link", ["--encrypt"])
    for name in "tx", "rx":
        wait_for(lambda name=name: "it has no --encrypt" in nodes[name].log, "the reason")
    assert nodes["link"].metric("line_bytes_total") == nodes["link"].metric("line_connected") == 0


@pytest.mark.slow
@pytest.mark.parametrize("old", ["tx", "rx"])
def test_a_real_phone_call_crosses_to_the_latest_release_and_back(corpus, bench, tmp_path, old):
    said = dict(zip(("tx", "rx"), sorted((corpus / "phone").glob("*.flac")), strict=False))
    nodes = exchange_data(
        bench, LATEST, old, lambda name: ["--audio", said[name], "--audio-out", tmp_path / f"{name}.wav"]
    )
    for node in nodes.values():
        wait_for(lambda node=node: node.metric("frames_received_total", kind="speech") > 1500, "speech")
    assert [node.stop() for node in nodes.values()] == [0, 0]
    for name, far in ("tx", "rx"), ("rx", "tx"):
        heard = vadmux.read_audio(tmp_path / f"{name}.wav")
        assert np.median(likeness(heard, vadmux.read_audio(said[far]), piece=1200)) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("old", ["tx", "rx"])
def test_a_trunk_falls_back_to_the_latest_release_and_says_so(bench, tmp_path, old):
    load = ["--talkers", 8, "--bearers", 6, "--speech", SAMPLE_CALL.parent, "--activity", 0.7]
    nodes = exchange_data(bench, LATEST, old, lambda name: [*load, "--save", f"0:{tmp_path / name}.wav"])
    (new,) = (node for name, node in nodes.items() if name != old)
    wait_for(lambda: "reads only trunk format 1" in new.log, "the warning")
    assert new.metric("trunk_format") == 1 and not has_metric(nodes[old], "trunk_format")
    wait_for(lambda: new.metric("trunk_speech_seconds_total") > 35, "speech")
    assert [node.stop() for node in nodes.values()] == [0, 0]
    for name in nodes:
        # The talker says pieces of the sample call, so what was heard is looked for in that.
        heard = vadmux.read_audio(tmp_path / f"{name}.wav")
        assert np.median(likeness(heard, vadmux.read_audio(SAMPLE_CALL), piece=1200)) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("commit", [FIRST, LATEST])
def test_a_call_with_error_correction_carries_on_without_it_and_says_so(bench, tmp_path, commit):
    own = {"tx": ["--fec", "--audio", SAMPLE_CALL], "rx": ["--audio-out", tmp_path / "heard.wav"]}
    nodes = exchange_data(bench, commit, "rx", own.get)
    wait_for(lambda: "does not correct errors" in nodes["tx"].log, "the warning")
    assert [node.stop() for node in nodes.values()] == [0, 0]
    heard = vadmux.read_audio(tmp_path / "heard.wav")
    assert np.median(likeness(vadmux.read_audio(SAMPLE_CALL)[:24_000], heard)) > 0.9

"""What tx, rx, link and demo refuse, and how they take their settings."""

import asyncio
import json
import logging
import re
import select
import socket
from contextlib import closing

import pytest

from testbed.processes import HOST, free_port
from vadmux.config.environment import read_secret
from vadmux.errors import VadmuxError
from vadmux.media.sample import SAMPLE_CALL
from vadmux.node.status import LineStatus
from vadmux.transport import udp_socket as udp
from vadmux.transport.address import parse_address


@pytest.fixture(autouse=True)
def in_a_clean_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.root, "handlers", [])  # the commands set up logging of their own
    (tmp_path / "call.flac").write_bytes(SAMPLE_CALL.read_bytes())
    (tmp_path / "empty").touch()


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("5000", "127.0.0.1:5000"),
        (":1", "127.0.0.1:1"),
        ("[::1]:80", "[::1]:80"),
        (" my_rx.lan:9 ", "my_rx.lan:9"),
    ],
)
def test_addresses(text, address):
    assert str(parse_address(text, "--link")) == address


@pytest.mark.parametrize(
    "text", ["", "rx", "rx:0", "rx:65536", "rx:-1", "::1:80", "udp://rx:1", "a..b:1", "a b:1"]
)
def test_bad_addresses(text):
    with pytest.raises(VadmuxError, match="--link takes HOST:PORT"):
        parse_address(text, "--link")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--audio missing.wav", "No such file"),
        ("--audio empty", "is empty"),
        ("--audio - --loop", "--loop needs a file"),
        ("--audio call.flac --channel 1", "only channel 0"),
        ("--audio call.flac --audio-out call.flac", "also an input"),
        ("--key-file call.key --audio-out call.key", "also an input"),
        ("--audio-out nowhere/out.wav", "cannot write"),
        ("--detector stepsise", "stepsize"),
        ("--key-file empty", "is empty"),
        ("--rtp-out {free} --rtp-codec mp3", "pcmu"),
        ("--raw-out-rate 5", "--raw-out-rate"),
        ("--seconds nan", "--seconds"),
        ("--data-listen {taken}", "in use"),
        ("--http {taken}", "in use"),
    ],
)
def test_a_bad_start_is_one_line_and_writes_nothing(cli, tmp_path, arguments, cause):
    (tmp_path / "call.key").write_text("a key of a good length")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with socket.create_server((HOST, 0)) as taken:
        arguments = arguments.format(taken=taken.getsockname()[1], free=free_port()).split()
        status, _, error = cli(
            "rx", "--link-listen", free_port(), "--seconds", 1, "--audio-out", "o.wav", *arguments
        )
    assert status == 2
    assert cause in error.splitlines()[-1]
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    "arguments", ["missing.wav", "empty", "call.flac -o call.flac", "--ber 2", "--seconds 0"]
)
def test_a_demo_that_cannot_start_leaves_nothing(cli, tmp_path, arguments):
    assert cli("demo", *arguments.split())[0] == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["call.flac", "empty"]


@pytest.mark.parametrize(
    "command",
    [
        "rx --link-listen {}",
        "link --listen {} --forward {}",
        "rx --link-listen {} --talkers 2 --line-kbps 64",
        "rx --link-listen tcp://{} --talkers 2 --line-kbps 64",
        "link --listen {} --forward {} --line-kbps 64",
    ],
)
def test_off_loopback_the_link_needs_a_key_or_an_opt_out(cli, monkeypatch, command):
    monkeypatch.setattr("vadmux.transport.address.is_loopback", lambda host: False)
    command = [*command.format(free_port(), free_port()).split(), "--seconds", 0]
    status, _, error = cli(*command)
    assert status == 2
    assert "--allow-no-key" in error
    assert "did not come up" in cli(*command, "--allow-no-key")[2]
    monkeypatch.setenv("VADMUX_KEY", "a key of a good length")
    assert "did not come up" in cli(*command)[2]


def test_options_come_from_the_environment_unless_given(cli, monkeypatch):
    settings = {
        "LISTEN": free_port(),
        "FORWARD": free_port(),
        "SECONDS": 0,
        "JSON": "true",
        "OUTAGE": "1:2 soon",
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"VADMUX_{name}", str(value))
    assert "not 'soon'" in cli("link")[2]
    assert json.loads(cli("link", "--outage", "1:2")[1])["forward_bytes_carried"] == 0


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_key_is_the_same_however_it_was_saved(tmp_path, monkeypatch, encoding):
    (tmp_path / "key").write_text("clé secrète \r\n", encoding)
    monkeypatch.setenv("VADMUX_KEY", "clé secrète")
    assert read_secret("key", "VADMUX_KEY") == read_secret(None, "VADMUX_KEY") == "clé secrète".encode()


def test_a_name_is_resolved_again_until_the_peer_is_heard(monkeypatch):
    async def scenario(old, new):
        loop, places = asyncio.get_running_loop(), [None, old.getsockname(), new.getsockname()]

        async def resolve(*address, type):
            if place := places.pop(0) if len(places) > 1 else places[0]:
                return [(socket.AF_INET, type, 0, "", place)]
            raise socket.gaierror("not yet")

        monkeypatch.setattr(loop, "getaddrinfo", resolve)
        with closing(udp.UdpSocket(parse_address("rx:1", "--link"), listening=False)) as sender:
            following = asyncio.create_task(sender.follow_name())
            while not select.select([new], [], [], 0)[0]:
                sender.send(b"hello")
                await asyncio.sleep(0)
            following.cancel()

    monkeypatch.setattr(udp, "_RESOLVE_EVERY_S", 0.01)
    with socket.socket(type=socket.SOCK_DGRAM) as old, socket.socket(type=socket.SOCK_DGRAM) as new:
        for each in (old, new):
            each.bind((HOST, 0))
            each.settimeout(5)
        asyncio.run(asyncio.wait_for(scenario(old, new), 30))
        assert old.recv(9) == new.recv(9) == b"hello"


@pytest.mark.parametrize(
    ("command", "awaited"),
    [
        ("tx --link {0}", "an answer from 127.0.0.1:{0}"),
        ("rx --link-listen {0}", "a peer to dial 127.0.0.1:{0}"),
        (
            "link --listen {0} --forward {1}",
            "a peer to dial 127.0.0.1:{0}, and for an answer from 127.0.0.1:{1}",
        ),
    ],
)
def test_a_node_that_never_connects_says_what_it_waits_for_and_fails(cli, command, awaited):
    ports = free_port(), free_port()
    status, output, error = cli(*command.format(*ports).split(), "--seconds", 0.1, "--json")
    assert status == 1 and json.loads(output)
    assert f"the line did not come up: still waiting for {awaited.format(*ports)}" in error


def test_a_wait_is_logged_after_a_second_and_then_each_minute(caplog):
    status, said = LineStatus("tx"), []
    with caplog.at_level(logging.INFO, "vadmux"):
        for tenth in range(1400):
            status.note("sync" if tenth < 5 else "an answer" if tenth < 1300 else None, None, tenth / 10)
            said += [(tenth // 10, message) for message in caplog.messages]
            caplog.clear()
    assert said == [
        *((at, "tx is waiting for an answer") for at in (1, 61, 121)),
        (130, "tx: the line is up"),
    ]


@pytest.mark.parametrize(
    ("arguments", "idle"),
    [
        ("tx --talkers 8 --bearers 4 --whole-calls --activity 0.3", ["--activity"]),
        ("tx --talkers 4 --bearers 4 --bit-dropping --seed 1", ["--seed", "--bit-dropping"]),
        ("tx --loop --rtp-codec g722", ["--loop", "--rtp-codec"]),
        ("tx --talkers 8 --bearers 4 --activity 0.3 --seed 1 --bit-dropping", []),
        ("link --burst-ms 10", ["--burst-ms"]),
    ],
)
def test_an_option_with_no_effect_is_named(cli, arguments, idle):
    places = ["--link"] if arguments.startswith("tx") else ["--listen", free_port(), "--forward"]
    error = cli(*arguments.split(), *places, free_port(), "--seconds", 0)[2]
    assert re.findall(r"(--\S+) has no effect", error) == idle

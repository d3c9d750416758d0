"""The guide "A remote site" as it is written, and its Compose profile with no container engine."""

import os
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest
import yaml

from testbed.places import ROOT
from testbed.processes import likeness, wait_for
from testbed.remote_site import Namespace, missing, round_trips_s, wait_for_log
from tests.support import need
from vadmux.media.audio import read_audio

pytestmark = pytest.mark.slow

BLOCKS = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/guides/remote-site.md").read_text(), re.DOTALL)
# The test is root already. As another user, a command keeps none of root's capabilities.
SUDO = """#!/bin/sh
[ "$1" = -u ] && shift 2 && exec setpriv --bounding-set -all --inh-caps -all "$@"
exec "$@"
"""


def write_program(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)


def commands(block):
    return block.replace("\\\n", " ").splitlines()


def test_the_guide_goes_from_nothing_to_a_call_and_a_ping(bench, monkeypatch):
    """The tests' own environment stands in for the first block, which would need the network."""
    need(not (lacking := missing("baresip", "sox", "ping", "setpriv")), lacking)
    _, prepare, nodes, phones, ping, tidy, _ = BLOCKS
    for name in "vadmux", "examples":
        (bench.folder / name).symlink_to(ROOT / name)
    write_program(bench.folder / ".venv/bin/vadmux", f'#!/bin/sh\nexec {sys.executable} -m vadmux "$@"\n')
    write_program(bench.folder / "bin/sudo", SUDO)
    monkeypatch.setenv("PATH", str(bench.folder / "bin"), prepend=os.pathsep)
    monkeypatch.setenv("USER", "root")
    machine = Namespace(bench, "machine")
    machine.run(prepare)

    link, *ends = commands(nodes)
    machine.start("link", "sh", "-c", f"exec {link}")
    wait_for((bench.folder / "out/office.tty").exists, "the line")
    started = [machine.start(f"node{count}", "sh", "-c", f"exec {each}") for count, each in enumerate(ends)]
    for node in started:
        wait_for_log(node, "IP is carried")
    callers = []
    for name, line in zip(("bob", "alice"), commands(phones), strict=True):
        # It wants a terminal, as a user has.
        for descriptor in (terminal := os.openpty()):
            bench.callback(os.close, descriptor)
        callers.append(machine.start(name, "sh", "-c", f"exec {line}", stdin=terminal[1]))
        wait_for_log(callers[-1], "baresip is ready")
    for phone in callers:
        wait_for_log(phone, "Call established")
    assert min(round_trips_s(machine.run(ping))) > 0.56
    for phone in callers:
        wait_for_log(phone, "terminated")
        phone.stop()
    out = bench.folder / "out"
    for hearer, talker in ("bob", "alice"), ("alice", "bob"):
        heard = read_audio(*out.glob(f"{hearer}/dump-*-dec.wav"))
        far, own = (likeness(heard, read_audio(out / f"{name}.wav")) for name in (talker, hearer))
        assert far.mean() > max(own.mean(), 0.6)
    assert [node.stop() for node in started] == [0, 0]
    machine.run(tidy)


def test_the_compose_profile_carries_a_ping_with_only_its_capabilities(bench):
    """The circuit runs in the office's namespace. Root with no capability stands for the nodes' user."""
    need(not (lacking := missing("ping", "curl", "setpriv")), lacking)
    text = re.sub(r"\$\{\w+:-(.*?)\}", r'"\1"', (ROOT / "docker-compose.yml").read_text())
    hosts = {"circuit": "172.18.0.1", "office": "172.18.0.1", "host.docker.internal": "172.18.0.3"}
    text = re.sub(rf"(?<= )({'|'.join(hosts)})(?=:\d)", lambda name: hosts[name[0]], text)
    services = yaml.safe_load(text.replace("$$", "$").replace("user 10001", "user 0"))["services"]
    office, site = Namespace(bench, "office"), Namespace(bench, "site")
    office.run(f"ip link add eth0 type veth peer name eth0 netns {site.pid}")
    for host, place in enumerate((office, site), 1):
        place.run(f"ip address add 172.18.0.{host}/16 dev eth0; ip link set eth0 up")

    def as_in(name, words):
        kept = "".join(f",+{each.lower()}" for each in services[name].get("cap_add", []))
        return ["setpriv", "--no-new-privs", "--bounding-set", f"-all{kept}", "--inh-caps", "-all", *words]

    def start(name, place):
        words = services[name]["command"]
        words = [sys.executable, "-m", *shlex.split(words)] if isinstance(words, str) else words
        return place.start(name, *as_in(name, words), env=os.environ | services[name]["environment"])

    for name, place in ("office", office), ("site", site):
        for key, value in services[name]["sysctls"].items():
            place.run(f"echo {value} > {Path('/proc/sys', *key.split('.'))}")
        start(name, place)
        wait_for(lambda place=place: "UP" in place.run("ip link show vadmux0", check=False), "the device")
    up, ping = (shlex.split(line) for line in commands(BLOCKS[-1]))
    started = {name: start(name, site if name == "site-node" else office) for name in up[4:]}
    for name in "site-node", "office-node":
        wait_for_log(started[name], "IP is carried")
    _, _, _, name, program, *arguments = ping
    copy = shutil.copyfile(shutil.which(program), bench.folder / program)
    copy.chmod(0o755)
    assert min(round_trips_s(site.run(shlex.join(as_in(name, [str(copy), *arguments]))))) > 0.56

"""The link on real sockets: their buffers, their addresses, and three nodes on a bad network."""

import json
import os
import shutil
import socket
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from testbed.processes import fetch, free_port, read_to_end, wait_for
from tests.support import need
from vadmux.transport.address import ANY_PORT
from vadmux.transport.udp_socket import UdpSocket

ISOLATED = ["unshare", "--user", "--map-root-user", "--net", "--mount"]


@pytest.mark.slow
@pytest.mark.parametrize("case", ["dialler_moves", "answerer_moves", "link_local"])
def test_the_link_follows_addresses(case, tmp_path):
    allowed = (
        shutil.which("unshare") and subprocess.run([*ISOLATED, "true"], capture_output=True).returncode == 0
    )
    need(allowed and shutil.which("ip"), "user namespaces and iproute2")
    script = Path(__file__).with_name("moving_addresses.py")
    done = subprocess.run(
        [*ISOLATED, sys.executable, script, case], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_a_buffer_that_is_capped_names_the_setting_to_raise(caplog):
    need((limit := Path("/proc/sys/net/core/rmem_max")).exists(), "Linux")
    most = int(limit.read_text())
    UdpSocket(ANY_PORT, True, most).close()
    assert "rmem_max" not in caplog.text
    UdpSocket(ANY_PORT, True, most + 1000).close()
    assert f"of {most:,} bytes" in caplog.text and f"raise net.core.rmem_max to {most + 1000}" in caplog.text


def test_datagrams_that_cannot_be_sent_are_counted_and_logged_once(caplog):
    with closing(UdpSocket(ANY_PORT, True)) as own:
        for size in 10, 70_000, 70_000:
            own.send(bytes(size), own.address)
        assert own.unsent == 2 and caplog.text.count("cannot send") == 1


@pytest.mark.parametrize("command", ["tx --link {}", "rx --link-listen {}", "link --listen {} --forward {}"])
def test_encrypt_needs_a_key(cli, command):
    status, _, error = cli(*command.format(free_port(), free_port()).split(), "--encrypt", "--seconds", 0)
    assert status == 2 and "--encrypt needs a shared key" in error


@pytest.mark.slow
def test_three_nodes_encrypt_reorder_and_mend_on_a_bad_network(bench):
    keyed = {"env": os.environ | {"VADMUX_KEY": "a key of a good length"}}
    (server, address), port, content = bench.server(), free_port(), bytes(range(256)) * 20
    link = bench.link("--encrypt", "--loss", "3%", "--reorder-ms", 50, "--json", **keyed)
    rx = bench.rx("--encrypt", "--data-connect", address, "--json", **keyed)
    tx = bench.tx("--encrypt", "--fec", "--data-listen", port, **keyed).wait_until("/readyz")
    (writer := bench.connect(port)).sendall(content)
    writer.shutdown(socket.SHUT_WR)
    assert read_to_end(bench.enter_context(server.accept()[0])) == content
    for name in "mended", "reordered":
        wait_for(lambda name=name: rx.metric(f"datagrams_{name}_total"), f"a datagram to be {name}")
    # Only tx has --fec, so parity goes on beyond `link` in that direction alone.
    wait_for(lambda: tx.metric("datagrams_lost_total"), "a loss on the way back")
    assert tx.metric("parity_datagrams_received_total") == 0
    assert tx.metric("link_encrypted") == link.metric("link_encrypted", side="listen") == 1
    assert json.loads(fetch(rx.http, "/api/status")[1])["datagrams"]["wait_ms"] > 0
    assert json.loads(fetch(link.http, "/api/line", '{"loss": 0}')[1])["reorder_ms"] == 50
    assert rx.stop() == link.stop() == 0
    assert json.loads(rx.log.splitlines()[-1])["datagrams_reordered"] > 0
    assert json.loads(link.log.splitlines()[-1])["forward_datagrams_dropped"] > 0

"""A released node and one of this version, as processes at the two ends of a line."""

import socket
import subprocess
import sys

from testbed.places import ROOT
from testbed.processes import free_port, read_to_end
from tests.released.releases import checked_out, run_from


def with_kernels(commit, options, **variables):
    """The release's folder, once it has the kernels that a node with these options needs.

    They are compiled once, and kept. On a busy machine that takes longer than a test waits for a node.
    """
    root = checked_out(commit)
    command = [sys.executable, "-m", "vadmux", "tx", "--link", free_port(), "--seconds", 0, *options]
    subprocess.run([*map(str, command)], capture_output=True, **run_from(root, **variables))
    return root


def exchange_data(bench, commit, old, options, **variables):
    """Starts a tx, which dials, and an rx. The one named `old` is the release. Data crosses both ways."""
    (server, address), port, content = bench.server(), free_port(), bytes(range(256)) * 40
    bench.link_port, nodes = bench.rx_port, {}
    released = with_kernels(commit, options(old), **variables)
    for name, data in ("tx", ["--data-listen", port]), ("rx", ["--data-connect", address]):
        process = run_from(released if name == old else ROOT, **variables)
        nodes[name] = getattr(bench, name)(*options(name), *data, **process)
    for node in nodes.values():
        node.wait_until("/readyz")
    users = [bench.connect(port), bench.enter_context(server.accept()[0])]
    for user in users:
        user.sendall(content)
        user.shutdown(socket.SHUT_WR)
    assert [read_to_end(user) for user in users] == [content, content]
    return nodes

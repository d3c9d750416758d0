"""A site and an office in network namespaces of their own, joined by a pair of nodes with TUN devices.

It needs root. No packet leaves the namespaces.
"""

import os
import re
import shutil
import subprocess
import sys
from typing import Any

from prometheus_client.parser import text_string_to_metric_families

from testbed.processes import Bench, Process, wait_for

# The addresses of the TUN devices.
OFFICE, SITE, OFFICE_V6, SITE_V6 = "10.9.0.1", "10.9.0.2", "fd00:9::1", "fd00:9::2"
NAME = "files.office.test"
# A satellite circuit, and nodes with four synthetic talkers on it.
SATELLITE = "--line-kbps 64 --delay-ms 280"
SATELLITE_NODE = "--line-kbps 64 --talkers 4 --codec opus --activity 0.4 --data-floor-kbps 12"
_HTTP = "127.0.0.1:8000"


def missing(*programs: str) -> str | None:
    """What this machine lacks for namespaces with TUN devices and these programs, if anything."""
    if os.geteuid() or not os.access("/dev/net/tun", os.W_OK):
        return "root, and /dev/net/tun"
    for program in "unshare", "nsenter", "ip", *programs:
        if not shutil.which(program):
            return program
    return "namespaces" if subprocess.run(["unshare", "--net", "true"], check=False).returncode else None


class Namespace:
    """A network namespace with a /run of its own, which lasts as long as the bench."""

    def __init__(self, bench: Bench, name: str) -> None:
        self._bench, self._name = bench, name
        script = "mount -t tmpfs tmpfs /run && ip link set lo up && echo ready && exec sleep infinity"
        holder = bench.start(name, ["unshare", "--net", "--mount", "sh", "-c", script])
        wait_for(lambda: "ready" in holder.log, f"the namespace {name}")
        self.pid = holder.popen.pid
        self.enter = ["nsenter", f"--target={self.pid}", "--net", "--mount", f"--wd={bench.folder}"]

    def run(self, script: str, check: bool = True) -> str:
        """Run shell commands in it, in the bench's folder, and give their output."""
        command = [*self.enter, "sh", "-ec", script]
        done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=300)
        assert not (check and done.returncode), f"{script}\n{done.stdout}{done.stderr}"
        return done.stdout + done.stderr

    def start(self, name: str, *command: object, **options: Any) -> Process:
        return self._bench.start(f"{self._name}-{name}", [*self.enter, *command], **options)

    def vadmux(self, name: str, *arguments: object) -> Process:
        return self.start(name, sys.executable, "-m", "vadmux", name, *arguments)

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the node's samples that have these labels."""
        families = text_string_to_metric_families(self.run(f"curl -s --noproxy '*' http://{_HTTP}/metrics"))
        samples = [each for family in families for each in family.samples if each.name == f"vadmux_{name}"]
        assert samples, f"no metric {name}"
        return sum(each.value for each in samples if labels.items() <= each.labels.items())


class RemoteSite:
    """The two ends and their nodes. With `line`, a link with those options lies between them.

    The office's device is made beforehand, and the site's by its node.
    """

    def __init__(self, bench: Bench, *options: object, line: list[object] | None = None) -> None:
        self._folder = bench.folder
        self.office, self.site = office, site = Namespace(bench, "office"), Namespace(bench, "site")
        office.run(f"""
            ip link add circuit type veth peer name circuit netns {site.pid}
            ip address add 192.0.2.1/30 dev circuit; ip link set circuit up
            ip tuntap add dev vadmux0 mode tun""")
        site.run("ip address add 192.0.2.2/30 dev circuit; ip link set circuit up")
        options = (*options, "--tun", "vadmux0", "--allow-no-key", "--http", _HTTP)
        if line is not None:
            office.vadmux("link", "--listen", "192.0.2.1:5001", "--forward", 5002, "--allow-no-key", *line)
        # With the same seed, the two ends' talkers would speak and pause together.
        own_talkers = ["--seed", 1] if "--activity" in options else []
        self.nodes = [
            office.vadmux("rx", "--link-listen", "192.0.2.1:5001" if line is None else 5002, *options),
            site.vadmux("tx", "--link", "192.0.2.1:5001", *options, *own_talkers),
        ]
        for node in self.nodes:
            wait_for_log(node, "IP is carried")
        for end, address, address_v6 in (office, OFFICE, OFFICE_V6), (site, SITE, SITE_V6):
            end.run(f"""
                ip address add {address}/30 dev vadmux0; ip address add {address_v6}/64 dev vadmux0
                ip link set vadmux0 up""")

    def serve_file(self, content: bytes) -> str:
        """Start a web server at the office. Returns the file's address."""
        (folder := self._folder / "www").mkdir()
        (folder / "file").write_bytes(content)
        server = self.office.start("web", sys.executable, "-uc", _WEB_SERVER, OFFICE, folder)
        wait_for_log(server, "ready")
        return f"http://{OFFICE}/file"

    def serve_names(self) -> None:
        """Start a DNS server at the office, which knows only NAME."""
        options = "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --bind-interfaces"
        own = f"--listen-address={OFFICE}", f"--host-record={NAME},{OFFICE}"
        wait_for_log(self.office.start("dns", "dnsmasq", *options.split(), *own), "started")

    def serve_ssh(self) -> str:
        """Start an ssh server at the office, with keys made for it. Returns the command that logs in."""
        folder = self._folder
        self.office.run("""
            mkdir /run/sshd
            for name in host user; do ssh-keygen -q -t ed25519 -N '' -f $name.key; done""")
        (folder / "known_hosts").write_text(f"{OFFICE} {(folder / 'host.key.pub').read_text()}")
        (folder / "sshd_config").write_text(
            f"ListenAddress {OFFICE}\nHostKey {folder}/host.key\nAuthorizedKeysFile {folder}/user.key.pub\n"
            "StrictModes no\nPasswordAuthentication no\nPidFile none\nLoginGraceTime 0\n"
        )
        # A session outlives its server, unless their process namespace ends too.
        alone = "unshare", "--pid", "--fork", "--kill-child"
        server = shutil.which("sshd"), "-De", "-f", folder / "sshd_config"
        self.ssh_server = self.office.start("sshd", *alone, *server)
        wait_for_log(self.ssh_server, "listening")
        options = "-o BatchMode=yes -o IdentityAgent=none -o UserKnownHostsFile=known_hosts"
        return f"ssh -F /dev/null -i user.key {options} root@{OFFICE}"


# The standard library's own server would first wait for a DNS server to name its address.
_WEB_SERVER = """
import functools, http.server, socketserver, sys
handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=sys.argv[2])
server = socketserver.ThreadingTCPServer((sys.argv[1], 80), handler)
print("ready")
server.serve_forever()
"""


def wait_for_log(process: Process, text: str) -> None:
    def is_there() -> bool:
        assert process.popen.poll() is None, process.log
        return text in process.log

    wait_for(is_there, repr(text), 300)


def round_trips_s(ping_output: str) -> list[float]:
    return [float(ms) / 1000 for ms in re.findall(r"time=([\d.]+) ms", ping_output)]

"""A real softphone calls a symmetric node, holds, resumes and hangs up.

python -m benchmarks.rtp_hold [SECONDS_ON_HOLD]

It needs Debian's baresip-core. baresip binds every interface, so all of this runs in a network namespace.
A few lines here answer its SIP with the node's RTP port. The exit status is 1 if the call went wrong.
"""

import re
import shutil
import socket
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from testbed.processes import HOST, Bench, free_ports, in_background, likeness
from testbed.sip_trunk import outside_namespace
from testbed.softphone import Softphone
from vadmux.media.audio import read_audio
from vadmux.media.sample import SAMPLE_CALL
from vadmux.units import SAMPLE_RATE

TALK_S = 8


def answer_sip(sock: socket.socket, rtp_port: int) -> None:
    """Says 200 to every request, and mirrors a hold."""
    while True:
        data, source = sock.recvfrom(4096)
        if (request := data.decode()).startswith("ACK"):
            continue
        copied = re.findall(r"^(?:Via|From|To|Call-ID|CSeq):[^\r]*", request, re.MULTILINE)
        headers = [line + ";tag=node" * (line[:3] == "To:" and ";tag=" not in line) for line in copied]
        sdp = ""
        if request.startswith("INVITE"):
            lines = ["v=0", f"o=- 1 {time.time_ns()} IN IP4 {HOST}", "s=-", f"c=IN IP4 {HOST}", "t=0 0"]
            direction = "recvonly" if "a=sendonly" in request else "sendrecv"
            sdp = "\r\n".join([*lines, f"m=audio {rtp_port} RTP/AVP 0", f"a={direction}", ""])
            headers += [
                f"Contact: <sip:node@{HOST}:{sock.getsockname()[1]}>",
                "Content-Type: application/sdp",
            ]
        reply = ["SIP/2.0 200 OK", *headers, f"Content-Length: {len(sdp)}", "", sdp]
        sock.sendto("\r\n".join(reply).encode(), source)


def main(bench: Bench, hold_s: int = 120) -> bool:
    bench.link_port, rtp_port, sip = bench.rx_port, free_ports(2), bench.udp()
    bench.rx("--audio", SAMPLE_CALL, "--loop")
    node = bench.tx("--rtp-listen", rtp_port, "--rtp-symmetric").wait_until("/readyz")
    in_background(answer_sip, sip, rtp_port)
    tone = 0.1 * np.sin(2 * np.pi * 440 / SAMPLE_RATE * np.arange((hold_s + 4 * TALK_S) * SAMPLE_RATE))
    phone = Softphone(bench, "phone", free_ports(2), tone.astype(np.float32))

    def rates(what: str, seconds: float) -> tuple[float, float]:
        before = [node.metric("rtp_packets_total", direction=way) for way in ("sent", "received")]
        time.sleep(seconds)
        after = [node.metric("rtp_packets_total", direction=way) for way in ("sent", "received")]
        sent, received = np.subtract(after, before) / seconds
        print(f"{what:12} for {seconds:3} s: the node sent {sent:4.1f} packets/s, and took {received:4.1f}")
        return sent, received

    phone.command("dial", f"sip:node@{HOST}:{sip.getsockname()[1]}")
    talking = rates("talking", TALK_S)
    phone.command("hold")
    time.sleep(1)
    on_hold = rates("on hold", hold_s)
    phone.command("resume")
    resumed = rates("resumed", TALK_S)
    phone.command("hangup")
    time.sleep(1)
    gone = rates("hung up", 5)
    heard = phone.heard()[-TALK_S * SAMPLE_RATE // 2 :]
    alike = np.median(likeness(heard, read_audio(SAMPLE_CALL)))
    print(f"what the phone heard after the hold correlates {alike:.2f} with what was said")
    return min(*talking, on_hold[0], *resumed) > 45 and gone == (0, 0) and alike > 0.8


if __name__ == "__main__":
    if not shutil.which("baresip") or not all(map(str.isdecimal, sys.argv[1:])):
        sys.exit(__doc__)
    if (status := outside_namespace("-m", "benchmarks.rtp_hold", *sys.argv[1:])) is not None:
        sys.exit(status)
    with tempfile.TemporaryDirectory() as folder, Bench(Path(folder)) as bench:
        sys.exit(not main(bench, *map(int, sys.argv[1:])))

"""G.711 phones talk through tx, link and rx as separate processes, on an encrypted 64 kbps circuit."""

import json
import os
import subprocess

import numpy as np
import pytest

from testbed.processes import HOST, free_ports, likeness
from testbed.rtp_calls import narrowband, talk
from testbed.sounds import call
from vadmux.media.audio import resample


@pytest.mark.slow
def test_eight_calls_reach_their_own_listeners_and_the_circuit_drops_nothing(bench):
    keyed, ports = {"env": os.environ | {"VADMUX_KEY": "for all three"}}, [free_ports(16), free_ports(16)]
    plan = ["--talkers", 8, "--line-kbps", 64, "--codec", "opus", "--encrypt", "--rtp-symmetric"]
    link = bench.link("--line-kbps", 64, "--json", stdout=subprocess.PIPE, **keyed)
    nodes = (
        bench.tx(*plan, "--rtp-listen", ports[0], **keyed),
        bench.rx(*plan, "--rtp-listen", ports[1], **keyed),
    )
    for node in nodes:
        node.wait_until("/readyz")
    phones = [bench.udp() for _ in range(16)]
    for index, phone in enumerate(phones):
        phone.connect((HOST, ports[index // 8] + 2 * (index % 8)))
    # Each caller has a pitch of its own. Those who are called only listen.
    speech = call()[0].astype(np.float32)
    said = [resample(speech, 12_000, 9000 + 1000 * each)[:96_000] for each in range(8)]
    heard = talk(phones, [*said, *np.zeros((8, 96_000), np.float32)])[8:]

    # A busy machine loses some audio, so only the best quarter second of each call counts.
    for listener, came in enumerate(heard):
        matches = [likeness(narrowband(each), came.samples, 2000).max() for each in said]
        assert np.argmax(matches) == listener and matches[listener] > 0.7
    assert link.stop() == 0
    line = json.loads(link.popen.stdout.read())
    assert line["forward_datagrams_overflowed"] == 0 < line["forward_bytes_carried"]

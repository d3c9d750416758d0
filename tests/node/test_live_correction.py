"""Error correction between real processes, through a `link` that flips bits."""

from random import Random

import pytest

from testbed.processes import free_port, read_to_end, wait_for
from vadmux.media.sample import SAMPLE_CALL
from vadmux.node.kernels import warm_up
from vadmux.node.settings import NodeSettings
from vadmux.voice import VoiceSettings

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("bearers", [None, 4])
def test_data_crosses_a_line_with_one_error_in_a_hundred(bench, bearers):
    (server, address), port, content = bench.server(), free_port(), Random(0).randbytes(10_000)
    width = ["--bearers", bearers] if bearers else []
    plan = ["--fec", *width, *(["--talkers", 8] if bearers else [])]
    speech = ["--speech", SAMPLE_CALL.parent] if bearers else ["--audio", SAMPLE_CALL]
    # Once here, or each node would compile the kernels while it is waited for.
    warm_up(NodeSettings(voice=VoiceSettings(fec=True), talkers=bearers and 8, bearers=bearers))
    bench.link("--ber", 1e-2, *width)
    tx, rx = bench.tx(*plan, *speech, "--data-listen", port), bench.rx(*plan, "--data-connect", address)
    tx.wait_until("/readyz")
    sender, reader = bench.connect(port), bench.enter_context(server.accept()[0])
    sender.sendall(content)
    sender.close()
    assert read_to_end(reader) == content
    wait_for(lambda: 0.008 < rx.metric("fec_bit_error_ratio") < 0.012, "the error rate")
    wait_for(lambda: 0.2 < tx.metric("fec_parity_ratio") < 0.35, "the parity")
    assert tx.metric("fec_agreed") == 1 and rx.metric("fec_corrected_bits_total") > 500

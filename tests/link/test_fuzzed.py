from random import Random

import pytest

from testbed.link_fuzz import hostile_peer, tampered_datagrams


@pytest.mark.parametrize("drive", [tampered_datagrams, hostile_peer])
def test_arbitrary_bytes_break_no_promise(drive):
    for seed in range(120):
        drive(Random(seed).randbytes(1500))

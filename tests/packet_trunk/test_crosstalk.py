import pytest

from testbed.packet_crosstalk import faulty_packet_run


@pytest.mark.parametrize(
    ("seed", "transport"),
    [
        (1, "sync"),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in enumerate(2 * ("udp", "serial", "sync"), 2)
        ),
    ],
)
def test_no_fault_gives_a_listener_another_talker(seed, transport):
    outcome = faulty_packet_run(seed, transport)
    assert outcome.own > 0 and outcome.others == 0 and not outcome.data_stuck

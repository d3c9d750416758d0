import numpy as np
import pytest

from vadmux.packet_trunk.speech import SpeechDecoder, SpeechEncoder, find_codec


@pytest.mark.parametrize("name", ["adpcm", "opus"])
@pytest.mark.parametrize("period_ms", [20, 40, 60, 80, 100, 120])
def test_packets_keep_within_the_budget(name, period_ms):
    codec, rng = find_codec(name), np.random.default_rng(0)
    encoder, decoder = SpeechEncoder(codec, 4, period_ms, 1000), SpeechDecoder(codec, 4, period_ms)
    for _ in range(12):
        audio = rng.normal(0, 0.1, (12 * period_ms, 4)).astype(np.float32)
        granted = rng.random(4) < 0.7
        vbd = granted & (rng.random(4) < 0.2)
        least = vbd.sum() * encoder.vbd_bytes + (granted & ~vbd).sum() * encoder.min_bytes
        budget = int(least + rng.choice([0, 7, 100, 5000]))
        packets = encoder.encode(audio, granted, vbd, budget, np.zeros((period_ms // 10, 4), np.float32))
        assert list(packets) == np.flatnonzero(granted).tolist()
        assert all(packets.values())
        assert sum(map(len, packets.values())) <= budget
        heard = decoder.decode(packets, set(np.flatnonzero(vbd)), rng.random(4) < 0.3, np.zeros(4, np.int32))
        assert heard.shape == audio.shape

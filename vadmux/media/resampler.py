"""Streaming sample-rate conversion through FFmpeg, aligned with the input and exactly as long."""

import av
import numpy as np

from vadmux.errors import require_range
from vadmux.limits import HIGHEST_RATE, LOWEST_RATE
from vadmux.units import Samples

# Taps at the lower of the two rates. Files get a filter flat to 93% of the band; live audio a short one.
SHARP_TAPS = 128
LIVE_TAPS = 32

_NOTHING = np.zeros(0, np.float32)


class Resampler:
    """A streaming resampler for blocks of any length. Its output lags by half the filter until `flush`."""

    def __init__(self, from_rate: int, to_rate: int, taps: int = SHARP_TAPS) -> None:
        for rate in (from_rate, to_rate):
            require_range("the sample rate", rate, LOWEST_RATE, HIGHEST_RATE)
        self.from_rate = from_rate
        self._to_rate = to_rate
        self._taps = taps
        self._taken = self._given = 0
        self._graph = None if from_rate == to_rate else self._build_graph()

    def process(self, samples: Samples) -> Samples:
        self._taken += len(samples)
        converted = self._convert(samples)
        self._given += len(converted)
        return converted

    def flush(self) -> Samples:
        """The rest of the output. The resampler is finished afterwards."""
        owed = (2 * self._taken * self._to_rate + self.from_rate) // (2 * self.from_rate) - self._given
        padding = 2 * self._taps * -(-self.from_rate // self._to_rate)
        return self._convert(np.zeros(padding, np.float32))[:owed]

    def _build_graph(self) -> av.filter.Graph:
        graph = av.filter.Graph()
        rate = self.from_rate
        source = f"sample_rate={rate}:sample_fmt=fltp:channel_layout=mono:time_base=1/{rate}"
        # The cutoff leaves room for the transition band, so that little aliases.
        design = f"{self._to_rate}:filter_size={self._taps}:cutoff={1 - 3.5 / self._taps}:kaiser_beta=9"
        graph.link_nodes(
            graph.add("abuffer", source), graph.add("aresample", design), graph.add("abuffersink")
        ).configure()
        return graph

    def _convert(self, samples: Samples) -> Samples:
        if self._graph is None or not len(samples):
            return samples
        frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(samples, np.float32)[None], "fltp", "mono")
        frame.sample_rate = self.from_rate
        self._graph.push(frame)
        blocks = [_NOTHING]
        while True:
            try:
                blocks.append(self._graph.pull().to_ndarray()[0])
            except av.BlockingIOError:
                return np.concatenate(blocks)

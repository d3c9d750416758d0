"""Finding which channels have echo, and its delay and gain, at little cost.

Every 160 ms the finder takes a *look* at a channel: it correlates what the channel said with what was played
to it. It works at 4 kHz, and gives each frequency the same weight (the phase transform, PHAT). That compares
waveforms and not levels, so two people who take turns do not correlate. The correlations add up from look to
look. Two voices of like pitch can match by chance for a syllable, so it takes at least three looks. A tone or
a hum matches at many delays, so the best delay must stand out from the rest.

The transforms are most of the cost. They are made only where echo could show, and seldom on a known channel.
"""

import numpy as np

from vadmux.codec.polyphase import BankResampler
from vadmux.echo.history import History
from vadmux.limits import LONGEST_ECHO_MS
from vadmux.units import SAMPLE_RATE, TICK_SAMPLES, Array, Samples

# Playing and sending may be this far out of step, as when a node catches up.
SLACK_MS = 400

_RATE = 4000
_STEP = SAMPLE_RATE // _RATE
_TICK = TICK_SAMPLES // _STEP
_LOOK_TICKS = 16
_LOOK, _SPAN = _LOOK_TICKS * _TICK, 3072
# The ends of the two windows match each other a little, so the delays that would align them are left out.
_EDGE = 4 * _TICK
_NO_DELAY, _DELAYS, _STRETCH = _SPAN - _LOOK - _EDGE, (LONGEST_ECHO_MS + 25) * _RATE // 1000, _SPAN // 8
# The band that is correlated. Telephones pass nothing below it, and the resampler aliases above it.
_BAND = slice(200 * _SPAN // _RATE, 1700 * _SPAN // _RATE)
# Channels are looked at in turn, in groups of this size, which spreads the work over the ticks.
_GROUP = 16
# The echo of background noise is sought too, since after digital silence a detector can take it for speech.
_FAINTEST_PLAYED, _FAINTEST_ECHO, _SPEECH = (10 ** (db / 10) for db in (-90, -115, -45))
# Evidence is in standard deviations of one look's correlation.
_MEMORY, _MOST_OF_A_LOOK = 0.85, 6.5
_SEEN, _SUSPECT, _ENOUGH = 3.5, 8.5, 16.0
# After its first 18 looks, a channel gets only one look in six, unless echo is suspected. At most the first 4
# go to faint sounds, which keeps the rest for speech.
_FIRST_LOOKS, _FAINT_LOOKS, _SELDOM = 18, 4, 6
# The best delay must be this much better than any that is over 25 ms from it.
_ALONE, _PEAK_WIDTH = 1.5, _RATE // 40
# Fainter echo is not worth what cancelling does to the speech.
_LEAST_GAIN = 10 ** (-50 / 10)
# The gain is measured afresh from a sound that is this much louder than any before it.
_FAR_LOUDER = 10.0
# Echo counts as gone after this many looks that should have shown it but did not.
_LOOKS_TO_FORGET, _WOULD_SHOW = 10, 10.0
_STATE = np.dtype(
    [(name, np.int64) for name in ("delay", "looks", "misses")]
    + [(name, np.float32) for name in ("gain", "loudest")]
    + [(name, np.bool_) for name in ("found", "suspected")],
    align=True,
)


def _taper(length: int) -> Samples:
    """A window that fades both ends, since abrupt ends would correlate strongly with each other."""
    edge = np.minimum(np.arange(length), np.arange(length)[::-1])
    return (np.sin(np.minimum((edge + 0.5) / _TICK / 2, 1) * np.pi / 2) ** 2).astype(np.float32)


_SAID_TAPER, _PLAYED_TAPER = _taper(_LOOK), _taper(_SPAN)


def power_of(rows: Samples) -> Samples:
    return np.einsum("...i,...i->...", rows, rows) / rows.shape[-1]


def _correlate(said: Samples, played: Samples) -> Samples:
    """The GCC-PHAT correlation as [channel, delay], scaled to a standard deviation of 1."""
    both = np.zeros((2, len(said), _SPAN), np.float32)
    both[0], both[1, :, :_LOOK] = played * _PLAYED_TAPER, said * _SAID_TAPER
    # NumPy is four times as fast on rows that need no padding, and with this scaling.
    cross, of_said = np.fft.rfft(both, norm="ortho")
    band = cross[:, _BAND] * of_said[:, _BAND].conj()
    cross[:] = 0
    cross[:, _BAND] = band * (1 / (np.abs(band) + np.float32(1e-30)))
    curves = np.fft.irfft(cross)[:, _NO_DELAY : _NO_DELAY - _DELAYS : -1].astype(np.float32)
    return curves / np.sqrt(power_of(curves) + np.float32(1e-20))[:, None]


def _judge(own: np.void, evidence: Samples, curve: Samples, said_power: float, played: Samples) -> None:
    best = int(evidence.argmax())
    rivals = evidence[: max(best - _PEAK_WIDTH, 0)], evidence[best + _PEAK_WIDTH :]
    # Jitter buffers move an echo's delay about, so an echo that is already known needs less evidence.
    needed = max(_SUSPECT if own["found"] else _ENOUGH, *(_ALONE * each.max(initial=0) for each in rivals))
    seen = evidence[best] > needed and abs(curve[best]) > _SEEN
    power = power_of(played[_NO_DELAY - (best if seen else own["delay"] // _STEP) :][:_LOOK])
    if power < _FAINTEST_PLAYED:
        return
    if seen and _LEAST_GAIN < (gain := said_power / power) < 1:
        if not own["found"]:
            own["looks"] = own["loudest"] = 0
        elif power < own["loudest"] * _FAR_LOUDER:
            # Near-end speech can only raise the measured gain, so the estimate falls fast and rises slowly.
            ratio = gain / own["gain"]
            gain = own["gain"] * min(ratio, 2) ** (0.5 if ratio < 1 else 0.25)
        own["found"], own["suspected"], own["misses"] = True, False, 0
        own["delay"], own["gain"], own["loudest"] = best * _STEP, gain, max(own["loudest"], power)
    elif own["found"] and power > _SPEECH and said_power < power * own["gain"] * _WOULD_SHOW:
        own["misses"] += np.abs(curve).max() < _SUSPECT
        own["found"] = own["misses"] < _LOOKS_TO_FORGET


class EchoFinder:
    """Detects echo on a bank of channels.

    For each channel flagged in `found`, `delays` has the echo's delay in samples, and `gains` its power gain.
    """

    def __init__(self, channels: int) -> None:
        self._state = np.zeros(channels, _STATE)
        self._resamplers = [BankResampler(channels, SAMPLE_RATE, _RATE) for _ in range(2)]
        self._played = History(channels, _SPAN + SLACK_MS * _RATE // 1000)
        self._said = History(channels, _LOOK + _EDGE)
        self._evidence = np.zeros((channels, _DELAYS), np.float32)
        self._note_layout()

    def _note_layout(self) -> None:
        self.found, self.delays, self.gains = (self._state[name] for name in ("found", "delay", "gain"))
        turns = np.arange(len(self._state)) // _GROUP % _LOOK_TICKS
        self._turns = [np.flatnonzero(turns == turn) for turn in range(_LOOK_TICKS)]

    def play(self, samples: Samples, gap_ticks: int) -> None:
        if gap_ticks:
            self._played.skip(gap_ticks * _TICK)
        self._played.append(self._resamplers[0].process(samples))

    def skip(self, ticks: int) -> None:
        self._said.skip(ticks * _TICK)

    def listen(self, tick: Samples, ignored: Array) -> bool:
        """Take a tick of what the channels say. Return whether it was any channel's turn for a look.

        The channels flagged in `ignored` keep their state.
        """
        self._said.append(self._resamplers[1].process(tick))
        channels = self._turns[self._said.end // _TICK % _LOOK_TICKS]
        if len(channels):
            self._look(channels[~ignored[channels]])
        return bool(len(channels))

    def reset(self, channel: int) -> None:
        for resampler, history in zip(self._resamplers, (self._played, self._said), strict=True):
            resampler.reset(channel)
            history.reset(channel)
        self._state[channel] = self._evidence[channel] = 0

    def rearrange(self, order: Array) -> None:
        for resampler, history in zip(self._resamplers, (self._played, self._said), strict=True):
            resampler.rearrange(order)
            history.rearrange(order)
        self._state, self._evidence = self._state[order], self._evidence[order]
        self._note_layout()

    def _look(self, channels: Array) -> None:
        now, own = self._said.end, self._state
        if extra := now // _LOOK % _SELDOM:
            channels = channels[own["suspected"][channels] | (own["looks"][channels] < _FIRST_LOOKS)]
        if not len(channels):
            return
        said, played = (
            self._said.read(channels, now - _EDGE - _LOOK, _LOOK),
            self._played.read(channels, now - _SPAN, _SPAN),
        )
        said_power, loudest = (
            power_of(said),
            power_of(played.reshape(len(channels), -1, _STRETCH)).max(axis=1),
        )
        # A talker who is louder than all that was played would hide any echo.
        worth = (said_power < loudest) & np.where(
            own["found"][channels],
            loudest > _SPEECH,
            (said_power > _FAINTEST_ECHO) & (loudest > _FAINTEST_PLAYED),
        )
        telling = (loudest > _SPEECH) | (worth & (own["looks"][channels] < _FAINT_LOOKS))
        own["looks"][channels] += telling
        if extra:
            worth &= own["suspected"][channels] | telling
        if not worth.any():
            return
        channels, said, played, said_power = channels[worth], said[worth], played[worth], said_power[worth]
        curves = _correlate(said, played)
        peaks = np.abs(curves).max(axis=1)
        scales = _MOST_OF_A_LOOK / np.maximum(peaks, _MOST_OF_A_LOOK)
        self._evidence[channels] = evidence = self._evidence[channels] * _MEMORY + curves * scales[:, None]
        best = (evidence := np.abs(evidence)).max(axis=1)
        own["suspected"][channels] = np.maximum(peaks, best) > _SUSPECT
        for row in np.flatnonzero((best > _ENOUGH) | own["found"][channels]).tolist():
            _judge(own[channels[row]], evidence[row], curves[row], said_power[row], played[row])

"""How the switch mixes legs and banks of legs. It knows no kinds of source, so these are the test's own."""

from types import SimpleNamespace

import numpy as np
import pytest

from vadmux import RtpLeg, VadmuxError
from vadmux.leg import BankAudio, Leg, LegBank
from vadmux.node.legs.rtp import PhoneBank
from vadmux.node.switch import Switch
from vadmux.units import FRAME_SAMPLES, Verdict

DETECT, SPEECH, BACKGROUND = Verdict.DETECT, Verdict.SPEECH, Verdict.BACKGROUND


class Steady(Leg):
    def __init__(self, level, exclusive=False):
        self.level, self.exclusive = level, exclusive

    def speak(self, frames, line_up):
        return np.full(frames * FRAME_SAMPLES, self.level, np.float32)


class SteadyBank(LegBank):
    """It has a level for each channel, and no audio where that is 0."""

    def __init__(self, *levels, verdict=DETECT, gives_way=False):
        self.levels, self.verdict, self.gives_way = np.float32(levels), verdict, gives_way
        self.calls, self.detached = 0, []

    def speak(self, frames, line_up):
        self.calls += 1
        verdicts = np.where(self.levels, self.verdict, BACKGROUND).astype(np.uint8)
        samples = np.tile(self.levels, (frames * FRAME_SAMPLES, 1))
        return BankAudio(samples, np.tile(verdicts, (frames, 1)), self.levels > 0)

    def detach(self, channel):
        self.detached.append(channel)


def switch_with(*banks, channels=4):
    return Switch(SimpleNamespace(channels=channels, line_up=True, reset=lambda channel: None), banks, None)


def sent(switch):
    speech = switch.speech(5)
    return speech.samples[-1].tolist(), speech.verdicts[-1].tolist(), speech.talkers


def test_banks_and_legs_are_mixed_and_a_dtmf_digit_stays_speech():
    switch = switch_with(SteadyBank(1, 1, 0, 0), SteadyBank(0, 2, 2, 0, verdict=SPEECH))
    switch.attach(2, Steady(4))
    assert sent(switch) == ([1, 3, 6, 0], [DETECT, SPEECH, SPEECH, BACKGROUND], 3)


def test_an_exclusive_leg_silences_the_others_whichever_came_first():
    switch = switch_with(SteadyBank(1, 1, 0, 0, verdict=SPEECH))
    switch.attach(0, Steady(4, exclusive=True))
    switch.attach(0, Steady(2))
    assert sent(switch) == ([4, 1, 0, 0], [DETECT, SPEECH, BACKGROUND, BACKGROUND], 2)


def test_a_bank_that_gives_way_fills_only_the_channels_left_over():
    switch = switch_with(SteadyBank(8, 8, 8, 8, gives_way=True), SteadyBank(1, 0, 0, 0))
    switch.attach(1, Steady(2))
    switch.reserve([2])
    assert sent(switch) == ([1, 2, 0, 8], [DETECT, DETECT, BACKGROUND, DETECT], 4)
    switch.reserve([])
    switch.detach(1)
    assert sent(switch)[0] == [1, 8, 8, 8]


def test_a_reserved_channel_is_silent_even_with_no_other_source():
    switch = switch_with(SteadyBank(8, 8, 8, 8, gives_way=True))
    switch.reserve([0, 3])
    assert sent(switch)[0] == [0, 8, 8, 0]


def test_a_bank_is_called_once_for_all_its_channels_and_keeps_time_while_muted():
    switch = switch_with(bank := SteadyBank(*[1] * 1000), channels=1000)
    assert sent(switch)[2] == 1000
    switch.mute()
    switch.detach(7)
    assert (switch.speech(5), bank.calls, bank.detached) == (None, 2, [7])


def test_a_phone_replaces_the_earlier_phone_alone_and_hangs_up_when_it_is_released():
    class Phones(PhoneBank):
        def attach(self, channel, peer, codec, *_, **__):
            if codec == "unknown":
                raise VadmuxError("no such codec")
            return lambda: hung_up.append(codec)

        def play_digit(self, *_):
            raise NotImplementedError

    switch, hung_up = switch_with(Phones()), []
    for leg in (other := Steady(1)), RtpLeg(codec="pcmu"), (phone := RtpLeg(codec="pcma")):
        switch.attach(0, leg)
    with pytest.raises(VadmuxError, match="no such codec"):
        switch.attach(0, RtpLeg(codec="unknown"))
    assert (switch.legs_of(0), hung_up) == ([other, phone], ["pcmu"])
    switch.release(phone)
    assert (switch.legs_of(0), hung_up) == ([other], ["pcmu", "pcma"])

"""No kernel is compiled, or loaded, once a node is up. Either would stop its clock in mid-call."""

import asyncio
import os
import socket
import subprocess
import sys

import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher

import vadmux
from testbed.phone import Phone
from testbed.processes import HOST, free_ports, play_in_time
from testbed.sounds import call, tone
from vadmux.media.sample import SAMPLE_CALL

BEARERS, FORMAT_3 = {"talkers": 3, "bearers": 2}, {"talkers": 3, "line_kbps": 96}
WIDE = {"talkers": 40, "bearers": 8, "speech": SAMPLE_CALL.parent}
FILES = {"audio": SAMPLE_CALL, "audio_out": os.devnull, "raw_out_rate": 8000}


class FailsInMidCall(vadmux.BlockDetector):
    is_in_call = False

    def decide(self, block):
        assert not self.is_in_call
        return True


# Between them, they have every option that brings kernels. The far end has the defaults, as far as it may.
CASES = {
    "call": {"rtp_codec": "g722", "echo_cancel": True, "voice": {"fec": True, "detector": "robust"}},
    "five bands": {"voice": {"bands": 5, "detector": "stepsize-5band"}} | FILES,
    "one talker": {"talkers": 1, "bearers": 1, "rtp_codec": "opus", "voice": {"data_floor_kbps": 6}},
    "own detector": BEARERS | {"voice": {"detector": FailsInMidCall}},
    "small": BEARERS | {"policy": "faintest", "max_wait_ms": 100, "echo_cancel": True, "rtp_codec": "pcma"},
    "wide": WIDE
    | {"bit_dropping": True, "erlangs": 30, "call_s": 2, "admit_freezeout": 0.1, "voice": {"fec": True}},
    "concentrated": WIDE
    | {
        "talkers": 64,
        "erlangs": 20,
        "call_s": 1,
        "policy": "faintest",
        "echo_cancel": True,
        "rtp_codec": "g722",
    },
    "format 3": FORMAT_3 | {"policy": "faintest", "max_wait_ms": 100, "voice": {"fec": True}},
    "opus": FORMAT_3
    | {"codec": "opus", "speech": SAMPLE_CALL.parent, "rtp_codec": "pcmu", "echo_cancel": True},
}
SHARED = "talkers", "bearers", "line_kbps", "codec", "bit_dropping"


def damage(node):
    """Flip some of the bits that it receives, and lose some of its blocks."""
    receive, random = node._link.receive, np.random.default_rng(0)

    def damaged(arrival):
        flips = np.packbits(random.random(8 * len(arrival.data)) < 1e-3)
        return arrival._replace(data=(np.frombuffer(arrival.data, np.uint8) ^ flips).tobytes())

    node._link.receive = lambda now: [damaged(each) for each in receive(now) if random.random() > 0.02]


async def late_kernels(given, compiled):
    voice = given.get("voice", {})
    options = given | {"voice": vadmux.VoiceSettings(**voice)}
    far_voice = vadmux.VoiceSettings(**{name: voice[name] for name in ("fec", "bands") if name in voice})
    if falls_back := voice.get("detector") is FailsInMidCall:  # the far end must not load the default first
        far_voice = vadmux.VoiceSettings("always")
    far_options = {name: given[name] for name in SHARED if name in given} | {"voice": far_voice}
    if "rtp_codec" in given:
        options |= {
            "rtp_listen": (port := free_ports(2 * given.get("talkers", 1))),
            "rtp_symmetric": True,
            "rtp_out_events": True,
        }
    async with vadmux.answer(0, **options) as node:
        compiled.clear()
        # The far end's warm-up would hide what this end's has missed.
        vadmux.api.live.warm_up, usual = (lambda settings: None), vadmux.api.live.warm_up
        async with vadmux.dial(node.address, **far_options) as far:
            vadmux.api.live.warm_up = usual
            for name in "transmit", "receive":
                setattr(far.terminal, name, unwatched(getattr(far.terminal, name), compiled))
            await asyncio.gather(node.wait_ready(), far.wait_ready())
            damage(node)
            FailsInMidCall.is_in_call = falls_back
            digit = tone(0.2, 770, 0.15) + tone(0.2, 1336, 0.15)
            sound = np.concatenate([call()[0][6000:14_000], digit, 0 * digit, tone(1.5, 2100, 0.2)])
            playing = [
                each.play(sound.astype(np.float32)) for end in (node, far) for each in end.channels[:3]
            ]
            with socket.socket(type=socket.SOCK_DGRAM) as sock:
                if "rtp_codec" in given:
                    sock.connect((HOST, port))
                    phone = Phone(1)
                    said = phone.say(sound[:12_000], 0, "g722") + phone.send_digit("5", 1.2, 200)
                    del said[20:23]
                    packets = [(at, data, sock) for at, data, _ in said]
                    playing.append(asyncio.to_thread(play_in_time, packets, [sock], 2))
                await asyncio.gather(*playing)
            node.terminal.skip(50), node.switch.skip(50), node.channels[0].detach()
            if "speech" in given:
                node.set_load(activity=0.9)
            await asyncio.sleep(0.3)
            assert node.stats().health.faults["detector"] == falls_back
            return list(compiled)


def unwatched(work, compiled):
    """The far end's own detector is not this node's concern."""

    def run(*arguments):
        before = len(compiled)
        result = work(*arguments)
        compiled[before:] = [name for name in compiled[before:] if ".detect." not in name]
        return result

    return run


def main():
    compiled, kernels, usual = [], set(), Dispatcher.compile

    def compile_and_note(kernel, signature):
        compiled.append(f"{kernel.py_func.__module__}.{kernel.__name__}{signature}")
        if not kernel.targetoptions.get("no_cpython_wrapper"):
            kernels.add(kernel)
        return usual(kernel, signature)

    Dispatcher.compile = compile_and_note
    for name, options in CASES.items():
        for kernel in kernels:  # so that each case starts as a new process would
            kernel._reset_overloads()
        for late in asyncio.run(late_kernels(options, compiled)):
            print(f"{name}: {late}", flush=True)
    assert kernels


@pytest.mark.slow
def test_nothing_compiles_once_a_node_is_up():
    ran = subprocess.run(
        [sys.executable, "-m", "tests.node.test_nothing_compiles"],
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert (ran.stdout, ran.returncode) == ("", 0), ran.stderr


if __name__ == "__main__":
    main()

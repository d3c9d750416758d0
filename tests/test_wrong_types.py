"""Every argument of the public API, given each of several things that it cannot be, raises VadmuxError."""

import dataclasses
import inspect

import numpy as np
import pytest

import vadmux
from vadmux import VadmuxError
from vadmux.api.node_options import NodeOptions
from vadmux.media.sample import SAMPLE_CALL

SOUND = np.zeros(240, np.float32)
BANK, CODES = SOUND[:, None], np.zeros((10, 24, 1), np.int32)
RUN = {"talkers": 2, "bearers": 1, "seconds": 1, "detector": "oracle"}


class Stranger:
    pass


def calls():
    """Each function, with the least that it needs."""
    run, recordings = vadmux.TrunkRun(**RUN), [(SOUND, [])]
    encoder, decoder = vadmux.Encoder(), vadmux.Decoder()
    transmitter, receiver, bank = (
        vadmux.Transmitter(),
        vadmux.Receiver(),
        vadmux.ShardedBank(vadmux.Encoder, 1),
    )
    on_samples = "simulate", "encode", "compress", "detect_speech", "plot_detector"
    alone = "VoiceSettings", "LineSettings", "Transmitter", "Receiver", "Encoder", "Decoder", "RtpLeg"
    return [
        *((getattr(vadmux, name), {"samples": SOUND}) for name in on_samples),
        *((getattr(vadmux, name), {}) for name in (*alone, "load_recordings")),
        (vadmux.decode, {"line": b""}),
        (vadmux.inspect, {"line": b""}),
        (vadmux.expand, {"vmx": b""}),
        (vadmux.evaluate, {"folder": recordings, "noise": "white", "snr_db": 10}),
        (vadmux.make_detector, {"name": "led"}),
        (vadmux.run_trunk, {"run": run, "recordings": recordings}),
        (vadmux.most_talkers, {"run": run, "recordings": recordings, "max_freezeout": 0.01}),
        (vadmux.plot_trunk, {"result": vadmux.TrunkResult({}, {})}),
        (vadmux.plan, {"line_kbps": 64}),
        (vadmux.plot_plan, {"plan": None}),
        (vadmux.sweep, {"experiment": {}}),
        (vadmux.read_audio, {"path": SAMPLE_CALL}),
        (vadmux.FileLeg, {"path": SAMPLE_CALL}),
        (vadmux.write_wav, {"path": "out.wav", "samples": SOUND}),
        (vadmux.write_audio, {"path": "out.wav", "samples": SOUND}),
        (vadmux.resample, {"samples": SOUND, "from_rate": 8000, "to_rate": 12_000}),
        (vadmux.TrunkRun, {**RUN, "noise": "white", "snr": 10}),
        (vadmux.ShardedBank, {"make": vadmux.Encoder, "channels": 1}),
        (NodeOptions, {}),
        (encoder.process, {"samples": BANK}),
        (encoder.log_steps, {"samples": BANK}),
        (encoder.frames_in, {"samples": BANK}),
        (decoder.process, {"codes": CODES}),
        *((each, {"channel": 0}) for each in (encoder.reset, decoder.reset_filters, bank.reset)),
        (lambda array: bank.process(array), {"array": BANK}),
        (transmitter.process, {"samples": SOUND}),
        (transmitter.lead_in, {}),
        (transmitter.idle, {"frames": 1}),
        (receiver.process, {"line": b""}),
        (receiver.erase, {"byte_count": 0}),
        *((vadmux.make_detector(name).process, {"samples": SOUND}) for name in ("stepsize", "led")),
    ]


def takes_it_later(function, name):
    """An address is parsed when the node starts, or when the leg is attached."""
    if function is vadmux.RtpLeg:
        return name in ("peer", "sources")
    fields = dataclasses.fields(NodeOptions) if function is NodeOptions else ()
    return any(field.name == name and "tuple[str, int]" in str(field.type) for field in fields)


@pytest.mark.filterwarnings("ignore:.*is left out")
def test_a_wrong_type_is_refused_in_one_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    faults = []
    for function, needed in calls():
        for name in inspect.signature(function).parameters:
            for wrong in Stranger(), [Stranger(), [1]], 1j, {1: Stranger()}:
                try:
                    function(**{**needed, name: wrong})
                    if not takes_it_later(function, name):
                        faults.append(f"{function.__qualname__} took {name}={wrong}")
                except VadmuxError as error:
                    assert "\n" not in str(error)
                except Exception as error:
                    faults.append(f"{function.__qualname__}, {name}={wrong}: {error!r}")
    assert faults == []
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vadmux.TrunkRun("12", 6), "talkers must be a whole number, not '12'"),
        (lambda: vadmux.TrunkRun(12.5, 6), "talkers must be a whole number, not 12.5"),
        (lambda: vadmux.TrunkRun(12, 6, duplex="no"), "duplex must be True or False"),
        (lambda: vadmux.TrunkRun(12, 6, detector=None), "a name, a class or an object, not None"),
        (lambda: vadmux.TrunkRun(12, 6, policy=Stranger), "must be a subclass of vadmux.Policy"),
        (lambda: vadmux.LineSettings(outages=(1, 2)), r"a list, each item \(a number, a number\)"),
        (lambda: vadmux.simulate("call.wav"), "samples must be an array, not 'call.wav'"),
        (lambda: vadmux.simulate(SOUND, "hello"), "data must be bytes, not 'hello'"),
        (lambda: vadmux.simulate(SOUND, voice="robust"), "voice must be a VoiceSettings, not 'robust'"),
        (lambda: vadmux.simulate(SOUND, line=vadmux.LineSettings), "not the class LineSettings"),
        (lambda: vadmux.Receiver().erase(-1), "byte_count"),
        (lambda: vadmux.Transmitter().idle(-1), "frames"),
        (lambda: vadmux.Transmitter().lead_in(-1), "frames"),
    ],
)
def test_the_message_names_the_argument(call, message):
    with pytest.raises(VadmuxError, match=message):
        call()


def test_what_a_notebook_has_to_hand_is_accepted():
    run = vadmux.TrunkRun(np.int64(12), 6.0, np.float64(0.4), duplex=np.True_, outages=np.array([[1, 0.5]]))
    assert (type(run.talkers), type(run.bearers), run.duplex, run.outages) == (int, int, True, ((1, 0.5),))
    for data in np.arange(9, dtype=np.uint8), bytearray(range(9)):
        assert vadmux.simulate(SOUND.tolist(), data, far_data=None).data == bytes(range(9))

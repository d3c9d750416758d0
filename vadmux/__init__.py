"""Speech on a 56 kbps line, and user data in its silences.

The names here are the public API; docs/guides/python.md describes them. Each is imported at its first use, so
that the command line starts without NumPy and Numba.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.5.0"

_PUBLIC = {
    "codec.base": ["Codec"],
    "codec.shards": ["ShardedBank"],
    "codec.subband": ["Decoder", "Encoder"],
    "detect.base": ["Detector", "Reading"],
    "detect.blocks": ["BlockDetector"],
    "detect.names": ["detector_names", "make_detector"],
    "errors": ["VadmuxError"],
    "api.arrays": ["write_audio", "write_wav"],
    "api.link": ["Decoded", "Simulation", "decode", "encode", "simulate"],
    "api.inspection": ["inspect"],
    "api.live": ["answer", "dial"],
    "api.compression": ["Expanded", "compress", "expand"],
    "api.detection": ["detect_speech", "evaluate", "plot_detector"],
    "api.experiments": ["sweep"],
    "api.planning": ["plan", "plot_plan"],
    "api.trunks": ["plot_trunk"],
    "lab.corpus": ["load_recordings"],
    "lab.link.inspection": ["Inspection"],
    "lab.planning.planner": ["Plan"],
    "lab.planning.schemes": ["SchemeRow"],
    "lab.trunk.direction": ["TrunkResult"],
    "lab.trunk.run": ["run_trunk"],
    "lab.trunk.search": ["most_talkers"],
    "lab.trunk.settings": ["TrunkRun"],
    "line": ["LineSettings"],
    "media.audio": ["read_audio", "resample"],
    "call.receiver": ["Heard", "Receiver"],
    "call.sender": ["Transmitter"],
    "node.channels": ["Channel"],
    "node.legs.file": ["FileLeg"],
    "node.legs.rtp": ["RtpLeg"],
    "node.node": ["Node"],
    "node.stats": ["NodeStats"],
    "trunk.policy": ["Demand", "Policy"],
    "units": ["SAMPLE_RATE", "FrameKind"],
    "voice": ["VoiceSettings"],
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}

if TYPE_CHECKING:
    from vadmux.api.arrays import write_audio as write_audio, write_wav as write_wav
    from vadmux.api.compression import Expanded as Expanded, compress as compress, expand as expand
    from vadmux.api.detection import (
        detect_speech as detect_speech,
        evaluate as evaluate,
        plot_detector as plot_detector,
    )
    from vadmux.api.experiments import sweep as sweep
    from vadmux.api.inspection import inspect as inspect
    from vadmux.api.link import (
        Decoded as Decoded,
        Simulation as Simulation,
        decode as decode,
        encode as encode,
        simulate as simulate,
    )
    from vadmux.api.live import answer as answer, dial as dial
    from vadmux.api.planning import plan as plan, plot_plan as plot_plan
    from vadmux.api.trunks import plot_trunk as plot_trunk
    from vadmux.call.receiver import Heard as Heard, Receiver as Receiver
    from vadmux.call.sender import Transmitter as Transmitter
    from vadmux.codec.base import Codec as Codec
    from vadmux.codec.shards import ShardedBank as ShardedBank
    from vadmux.codec.subband import Decoder as Decoder, Encoder as Encoder
    from vadmux.detect.base import Detector as Detector, Reading as Reading
    from vadmux.detect.blocks import BlockDetector as BlockDetector
    from vadmux.detect.names import detector_names as detector_names, make_detector as make_detector
    from vadmux.errors import VadmuxError as VadmuxError
    from vadmux.lab.corpus import load_recordings as load_recordings
    from vadmux.lab.link.inspection import Inspection as Inspection
    from vadmux.lab.planning.planner import Plan as Plan
    from vadmux.lab.planning.schemes import SchemeRow as SchemeRow
    from vadmux.lab.trunk.direction import TrunkResult as TrunkResult
    from vadmux.lab.trunk.run import run_trunk as run_trunk
    from vadmux.lab.trunk.search import most_talkers as most_talkers
    from vadmux.lab.trunk.settings import TrunkRun as TrunkRun
    from vadmux.line import LineSettings as LineSettings
    from vadmux.media.audio import read_audio as read_audio, resample as resample
    from vadmux.node.channels import Channel as Channel
    from vadmux.node.legs.file import FileLeg as FileLeg
    from vadmux.node.legs.rtp import RtpLeg as RtpLeg
    from vadmux.node.node import Node as Node
    from vadmux.node.stats import NodeStats as NodeStats
    from vadmux.trunk.policy import Demand as Demand, Policy as Policy
    from vadmux.units import SAMPLE_RATE as SAMPLE_RATE, FrameKind as FrameKind
    from vadmux.voice import VoiceSettings as VoiceSettings
else:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'vadmux' has no attribute {name!r}")
        return getattr(importlib.import_module(f"vadmux.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]

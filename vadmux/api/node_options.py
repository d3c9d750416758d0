"""All the options of a live node, as `dial` and `answer` take them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from os.path import realpath

from vadmux.errors import VadmuxError, setting
from vadmux.media.audio import audio_files
from vadmux.media.files import FileName, is_standard, refuse_input_as_output
from vadmux.signalling.admission import check_limit
from vadmux.sip.options import SipOptions
from vadmux.traffic.calls import CALL_S, Traffic
from vadmux.transport.address import AddressLike

TALKER_OPTIONS = ("activity", "talkspurt_s", "timing", "whole_calls")


@dataclass(frozen=True, kw_only=True)
class CallOptions(SipOptions):
    erlangs: float | None = None
    call_s: float | None = None
    admit_freezeout: float | None = None
    call_log: FileName | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.plan:
            self.refuse_for_a_call("erlangs", "admit_freezeout")
        if not self.traffic:
            self.refuse(f"needs {setting('erlangs')}", "call_s")
            if self.sip_listen is None:
                calls = f"needs calls, from {setting('sip_listen')} or {setting('erlangs')}"
                self.refuse(calls, "admit_freezeout", "call_log")
        check_limit(self.admit_freezeout or 0)
        if self.call_log and realpath(self.call_log) in (realpath(path) for _, path in self.recordings):
            name = "standard output" if is_standard(self.call_log) else self.call_log
            raise VadmuxError(f"two outputs cannot both be {name}")

    @property
    def traffic(self) -> Traffic | None:
        call_s = CALL_S if self.call_s is None else self.call_s
        return None if self.erlangs is None else Traffic(self.erlangs, call_s)


@dataclass(frozen=True, kw_only=True)
class NodeOptions(CallOptions):
    """A node's settings, and those of its gateway, its calls, its made-up talkers and its console."""

    speech: FileName | None = None
    activity: float | None = None
    talkspurt_s: float | None = None
    timing: FileName | None = None
    whole_calls: bool = False
    http: AddressLike | None = None
    http_names: Sequence[str] = ()
    token: str | None = field(default=None, repr=False)
    stun: AddressLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.plan:
            self.refuse_for_a_call("speech", *TALKER_OPTIONS)
        for path in filter(None, (self.call_log, *(path for _, path in self.recordings))):
            speech = audio_files(self.speech) if self.speech else []
            refuse_input_as_output(path, [self.audio, self.timing, *speech])

    def without_effect(self) -> dict[str, str]:
        """Each option that was given but can change nothing, and why."""
        plan, rtp = self.plan, self.rtp
        cases = [
            ("activity talkspurt_s", self.whole_calls or self.timing, "the talkers have their own timing"),
            ("seed", not self.given("speech", "erlangs", *TALKER_OPTIONS), "there are no made-up talkers"),
            (
                "bit_dropping max_wait_ms admit_freezeout",
                plan and plan.talkers <= plan.bearers,
                "every talker has a bearer",
            ),
            ("loop channel raw_rate encoding", not self.audio, f"there is no {setting('audio')}"),
            ("raw_out_rate", not self.recordings, "nothing is recorded"),
            ("rtp_codec", not rtp.sends, f"there is no {setting('rtp_out')} or {setting('rtp_symmetric')}"),
            ("rtp_event_type", not (rtp.listen or rtp.out), "there is no RTP"),
            ("http_names stun", not self.http, f"there is no console without {setting('http')}"),
        ]
        return {name: why for names, idle, why in cases if idle for name in self.given(*names.split())}

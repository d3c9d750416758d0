"""All the options of a live node, as `dial` and `answer` take them."""

from dataclasses import dataclass, field
from os import PathLike
from os.path import realpath
from typing import Any

from vadmux.config.effect import without_effect
from vadmux.config.option import changed, declared
from vadmux.config.trunk import TalkerOptions
from vadmux.errors import VadmuxError, setting
from vadmux.limits import CALL_S
from vadmux.media.audio import audio_files
from vadmux.media.files import is_standard, refuse_input_as_output
from vadmux.node.sip.options import SipOptions
from vadmux.traffic.calls import Traffic

TALKER_OPTIONS = tuple(declared(TalkerOptions))


@dataclass(frozen=True, kw_only=True)
class CallOptions(SipOptions):
    """A node's settings, with the checks of its synthetic calls, its admission control and its call log."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.traffic:
            self.refuse(f"needs {setting('erlangs')}", "call_s")
            if self.sip_listen is None:
                calls = f"needs calls, from {setting('sip_listen')} or {setting('erlangs')}"
                self.refuse(calls, "admit_freezeout", "call_log")
        if self.call_log and realpath(self.call_log) in (realpath(path) for _, path in self.recordings):
            name = "standard output" if is_standard(self.call_log) else self.call_log
            raise VadmuxError(f"two outputs cannot both be {name}")

    @property
    def traffic(self) -> Traffic | None:
        call_s = CALL_S if self.call_s is None else self.call_s
        return None if self.erlangs is None else Traffic(self.erlangs, call_s)


@dataclass(frozen=True, kw_only=True)
class NodeOptions(CallOptions):
    """All the settings of a live node. Its fields are the keywords of `dial` and `answer`."""

    token: str | None = field(default=None, repr=False)
    # A folder, or recordings as arrays.
    speech: Any = None

    def __post_init__(self) -> None:
        if has_arrays := not isinstance(self.speech, str | PathLike | None):
            from vadmux.lab.corpus import as_recordings

            vars(self)["speech"] = as_recordings(self.speech)
        super().__post_init__()
        sip_files = self.sip_users, self.sip_tls_cert, self.sip_tls_key, self.sip_tls_ca
        for path in filter(None, (self.call_log, *(path for _, path in self.recordings))):
            speech = audio_files(self.speech) if self.speech and not has_arrays else []
            refuse_input_as_output(path, [self.audio, self.timing, *speech, *sip_files])

    def without_effect(self) -> dict[str, str]:
        """Each option that was given but can change nothing, and why."""
        plan = self.plan
        reasons = without_effect(
            self,
            self.voice,
            everyone_fits=plan and plan.talkers <= plan.bearers,
            has_synthetic_talkers=self.given("speech", "erlangs", *TALKER_OPTIONS),
        )
        given = [*changed(self), *changed(self.voice)]
        return {name: reason for name, reason in reasons.items() if name in given}

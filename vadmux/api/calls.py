"""Joins a live node's calls to their admission, to made-up calls, and to the call log."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from random import Random

from vadmux.api.call_log import CallLog
from vadmux.api.node_options import CallOptions
from vadmux.media.line_log import LineLog
from vadmux.node.node import Node
from vadmux.signalling.admission import Admission
from vadmux.signalling.calls import CallEvent, Cause, LogStats, Step
from vadmux.signalling.control import CallControl
from vadmux.terminal import LineEvent, Sent
from vadmux.traffic.calls import OfferedCalls
from vadmux.trunk.terminal import PeriodsSent, TrunkTerminal
from vadmux.units import FRAME_RATE


@contextmanager
def managed_calls(node: Node, options: CallOptions) -> Iterator[None]:
    """Enter it once the node has its gateway, if it is to have one."""
    with ExitStack() as cleanup:
        if options.given("erlangs", "admit_freezeout", "call_log"):
            lines = None if options.call_log is None else LineLog(options.call_log)
            calls = _Calls(node, options, lines and cleanup.enter_context(closing(lines)))
            cleanup.callback(calls.control.close)
        yield


class _Calls:
    def __init__(self, node: Node, options: CallOptions, lines: LineLog | None) -> None:
        self._node, self._has_gateway = node, node.calls is not None
        node.calls = control = node.calls or CallControl(len(node.channels), True, options.give_up_seconds)
        self.control, self._log = control, lines and CallLog(node, lines)
        self._admission: Admission | None = None
        self._offered: OfferedCalls | None = None
        self._first_frame, self._to_fill = -1, True
        self._channels: dict[int, int] = {}
        node.watchers.append(self._tick)
        if options.plan and options.admit_freezeout is not None:
            self._admission = admission = Admission(options.plan, options.admit_freezeout)
            control.admits = lambda calls: self._talkers_with_one_more() <= admission.most_talkers()
            control.admitting = lambda: (admission.most_talkers(), admission.activity)
        if node.load and (traffic := options.traffic):
            self._offered = OfferedCalls(control, traffic, Random(f"calls {options.seed or 0}"))
            node.load.follow(self._offered)
            control.watchers.append(self._follow_made_up)
        if lines and self._log:
            control.watchers.append(self._log.take_event)
            control.logging = lambda: LogStats(lines.failure, lines.waiting, lines.lost)

    def _talkers_with_one_more(self) -> int:
        """Made-up talkers count too. If they fill the trunk, a call takes the place of one."""
        taken, load = self.control.channels_in_calls(), self._node.load
        if load:
            taken.update(load.heard.nonzero()[0].tolist())
        return min(len(taken) + 1, len(self._node.channels))

    def _tick(self, event: LineEvent) -> None:
        if not isinstance(event, Sent):
            return
        terminal = self._node.terminal
        if not self._has_gateway:
            self.control.tick(terminal.frames_sent / FRAME_RATE, terminal.line_up)
        if self._log and isinstance(event, PeriodsSent):
            self._log.count(event.periods)
        if self._admission and isinstance(terminal, TrunkTerminal):
            self._admission.measure(terminal)
        if self._offered and self._first_frame >= 0:
            self._offered.advance((terminal.frames_sent - self._first_frame) / FRAME_RATE)
        if self._offered and self._to_fill and terminal.line_up:
            self._first_frame = terminal.frames_sent if self._first_frame < 0 else self._first_frame
            self._offered.fill(self._admission.most_talkers() if self._admission else terminal.channels)
            self._to_fill = False

    def _follow_made_up(self, event: CallEvent) -> None:
        """The far end knows nothing of these calls, so only what is sent is reset."""
        call, load, terminal = event.call, self._node.load, self._node.terminal
        self._to_fill |= call.made_up and call.cause in (Cause.RESTART, Cause.LINE_DOWN)
        assert load
        assert isinstance(terminal, TrunkTerminal)
        if call.made_up and (channel := self._channels.pop(call.id, None)) is not None:
            load.heard[channel] = False
            terminal.reset_sent(channel)
        if call.made_up and call.channel is not None and event.step is Step.SEIZED:
            self._channels[call.id], load.heard[call.channel] = call.channel, True
            terminal.reset_sent(call.channel)

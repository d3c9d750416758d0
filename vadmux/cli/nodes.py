"""The live commands: tx, rx and link."""

import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from typing import Annotated, Protocol, TypeVar

from typer import Context, Exit

from vadmux.cli import live_options as live, options
from vadmux.cli.environment import from_environment, read_secret
from vadmux.cli.live_figures import node_figures, relay_figures
from vadmux.cli.live_options import LONGEST_RUN_S, PLACE, link_option
from vadmux.cli.output import report
from vadmux.errors import require_range

log = logging.getLogger(__name__)

Stats = TypeVar("Stats", covariant=True)

_ENVIRONMENT_HELP = "\n\nEach option can also be set in the environment: --key-file is VADMUX_KEY_FILE."


def _node_command(name: str, link_flag: str, link_help: str, summary: str) -> Callable[..., None]:
    """tx and rx differ only in which of them dials."""

    def command(
        link: Annotated[str, link_option(link_flag, metavar=PLACE, help=link_help)],
        audio: live.AudioIn = None,
        loop: live.Loop = False,
        channel: options.Channel = None,
        raw_rate: options.RawRate = None,
        encoding: options.EncodingName = None,
        audio_out: live.AudioOut = None,
        raw_out_rate: live.RawOutRate = None,
        rtp_listen: live.RtpListen = None,
        rtp_out: live.RtpOut = None,
        rtp_codec: live.RtpCodec = "pcmu",
        rtp_symmetric: live.RtpSymmetric = False,
        rtp_event_type: live.RtpEventType = 101,
        rtp_out_events: live.RtpOutEvents = False,
        sip_listen: live.SipListen = None,
        sip_peer: live.SipPeer = None,
        sip_allow: live.SipAllow = None,
        sip_advertise: live.SipAdvertise = None,
        sip_register: live.SipRegister = None,
        sip_password_file: live.SipPasswordFile = None,
        call_log: live.CallLog = None,
        data_listen: live.DataListen = None,
        data_connect: live.DataConnect = None,
        give_up_seconds: live.GiveUp = 45,
        join_seconds: live.Join = 60,
        detector: options.DetectorName = "stepsize",
        detector_settings: options.DetectorSettings = None,
        lookahead_ms: options.LookaheadMs = None,
        hangover_ms: options.HangoverMs = None,
        bands: options.Bands = 2,
        data_floor_kbps: options.DataFloor = 0,
        fec: options.Fec = False,
        echo_cancel: options.EchoCancel = False,
        talkers: live.Talkers = None,
        bearers: live.Bearers = None,
        bit_dropping: options.BitDropping = False,
        policy: options.Policy = "fifo",
        max_wait_ms: options.MaxWaitMs = 0,
        admit_freezeout: options.AdmitFreezeout = None,
        speech: live.Speech = None,
        activity: options.Activity = None,
        talkspurt_s: options.TalkspurtS = None,
        timing: options.Timing = None,
        whole_calls: options.WholeCalls = False,
        erlangs: options.Erlangs = None,
        call_s: options.CallS = None,
        seed: live.TalkersSeed = None,
        save: options.Save = None,
        key_file: live.KeyFile = None,
        allow_no_key: live.AllowNoKey = False,
        encrypt: live.Encrypt = False,
        http: live.Http = None,
        http_names: live.HttpNames = None,
        token_file: live.TokenFile = None,
        stun: live.Stun = None,
        seconds: live.Seconds = None,
        log_json: live.LogJson = False,
        as_json: options.Json = False,
    ) -> None:
        from vadmux.api.live import answer, dial
        from vadmux.media.files import refuse_input_as_output
        from vadmux.transport.address import parse_address

        saved = options.saved_talkers(save)
        outputs = [path for path in (audio_out, call_log, *(path for _, path in saved)) if path]
        for path in outputs:
            refuse_input_as_output(path, [key_file, token_file, sip_password_file])
        opening = (dial if name == "tx" else answer)(
            parse_address(link, link_flag),
            voice=options.voice_settings(
                detector, detector_settings, lookahead_ms, hangover_ms, bands, data_floor_kbps, fec
            ),
            echo_cancel=echo_cancel,
            talkers=talkers,
            bearers=bearers,
            bit_dropping=bit_dropping,
            policy=policy,
            max_wait_ms=max_wait_ms,
            key=read_secret(key_file, "VADMUX_KEY"),
            allow_no_key=allow_no_key,
            encrypt=encrypt,
            audio=audio,
            loop=loop,
            channel=channel,
            raw_rate=raw_rate,
            encoding=encoding,
            audio_out=audio_out,
            save=saved,
            raw_out_rate=raw_out_rate,
            rtp_listen=rtp_listen,
            rtp_out=rtp_out,
            rtp_codec=rtp_codec,
            rtp_symmetric=rtp_symmetric,
            rtp_event_type=rtp_event_type,
            rtp_out_events=rtp_out_events,
            sip_listen=sip_listen,
            sip_peer=sip_peer,
            sip_allow=sip_allow or (),
            sip_advertise=sip_advertise,
            sip_register=sip_register,
            sip_password=(read_secret(sip_password_file, "VADMUX_SIP_PASSWORD") or b"").decode(
                errors="replace"
            ),
            data_listen=data_listen,
            data_connect=data_connect,
            holds_for_caller=False,
            give_up_seconds=give_up_seconds,
            join_seconds=join_seconds,
            speech=speech,
            activity=activity,
            talkspurt_s=talkspurt_s,
            timing=timing,
            whole_calls=whole_calls,
            erlangs=erlangs,
            call_s=call_s,
            admit_freezeout=admit_freezeout,
            call_log=call_log,
            seed=seed,
            http=http,
            http_names=http_names or (),
            token=read_token(token_file),
            stun=stun,
        )
        stats = _serve(opening, seconds, log_json)
        if as_json:
            report(node_figures(stats), as_json, stdout_taken="-" in outputs)
        if stats.line.problem or not stats.came_up:
            _fail(stats.waiting_for)

    command.__name__, command.__doc__ = name, summary + _ENVIRONMENT_HELP
    return from_environment(command)


tx = _node_command("tx", "--link", "The link, or an rx, to dial.", "Run the dialling node.")
rx = _node_command("rx", "--link-listen", "Where to answer, on UDP.", "Run the answering node.")


@from_environment
def link(
    context: Context,
    listen: Annotated[str, link_option(metavar=PLACE, help="Where tx dials, on UDP.")],
    forward: Annotated[str, link_option(metavar=PLACE, help="Where rx answers.")],
    bearers: Annotated[int, link_option(help="For a trunk: how many lines of 56 kbps.")] = 1,
    ber: options.Ber = 0,
    burst_rate: options.BurstRate = 0,
    burst_ms: options.BurstMs = 10,
    slip_rate: options.SlipRate = 0,
    delay_ms: options.DelayMs = 0,
    jitter_ms: options.JitterMs = 0,
    outages: options.Outages = None,
    loss: options.Loss = 0,
    reorder_ms: options.ReorderMs = 0,
    seed: options.Seed = 0,
    key_file: live.KeyFile = None,
    allow_no_key: live.AllowNoKey = False,
    encrypt: live.Encrypt = False,
    http: live.Http = None,
    http_names: live.HttpNames = None,
    token_file: live.TokenFile = None,
    seconds: live.Seconds = None,
    log_json: live.LogJson = False,
    as_json: options.Json = False,
) -> None:
    """Run the simulated line between two nodes.

    Each option can also be set in the environment: --delay-ms is VADMUX_DELAY_MS.
    """
    from vadmux.console.guard import web_settings
    from vadmux.lab.idle import idle_on_line
    from vadmux.line import LineSettings, parse_outages
    from vadmux.node.relay import Relay, RelaySettings, open_relay
    from vadmux.transport.address import parse_address

    faults = ber, burst_rate, burst_ms, slip_rate, delay_ms, jitter_ms, parse_outages(outages)
    settings = RelaySettings(
        parse_address(listen, "--listen"),
        parse_address(forward, "--forward"),
        LineSettings(*faults, seed, loss, reorder_ms),
        read_secret(key_file, "VADMUX_KEY"),
        allow_no_key,
        bearers,
        encrypt,
    )
    options.warn_of_idle(context, idle_on_line(settings.line, seconds or LONGEST_RUN_S))
    web = web_settings(http, read_token(token_file), http_names or ())

    @asynccontextmanager
    async def opening() -> AsyncIterator[Relay]:
        async with open_relay(settings) as relay, AsyncExitStack() as console:
            if web:
                from vadmux.console.server import serve_console

                await console.enter_async_context(serve_console(web, [], relay))
            yield relay

    stats = _serve(opening(), seconds, log_json)
    if as_json:
        report(relay_figures(stats), as_json)
    if not stats.came_up:
        _fail(stats.waiting_for)


def read_token(token_file: str | None) -> str:
    return (read_secret(token_file, "VADMUX_TOKEN") or b"").decode(errors="replace")


class _Running(Protocol[Stats]):
    async def wait_stopped(self) -> None: ...
    def stats(self) -> Stats: ...


def _serve(
    opening: AbstractAsyncContextManager[_Running[Stats]], seconds: float | None, log_json: bool
) -> Stats:
    """Run a node until a signal or the time limit, and give its last stats."""
    import asyncio

    from vadmux.cli.logs import start_logging
    from vadmux.cli.runner import run_loop, until_first

    async def run() -> Stats:
        async with opening as node:
            limit = () if seconds is None else (asyncio.sleep(seconds),)
            await until_first(node.wait_stopped(), *limit)
            return node.stats()

    if seconds is not None:
        require_range("--seconds", seconds, 0, LONGEST_RUN_S)
    start_logging(log_json)
    return run_loop(run())


def _fail(waiting_for: str | None) -> None:
    log.error("the line did not come up: still waiting for %s", waiting_for or "it to settle")
    raise Exit(1)

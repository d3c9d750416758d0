"""The live commands: tx, rx and link."""

import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from typing import Annotated, Protocol, TypeVar

from typer import Exit, Option

from vadmux.cli import options
from vadmux.cli.environment import from_environment, read_secret
from vadmux.cli.live_figures import node_figures, relay_figures
from vadmux.cli.output import report
from vadmux.errors import require_range

log = logging.getLogger(__name__)

Stats = TypeVar("Stats", covariant=True)

PLACE = "HOST:PORT"
LONGEST_RUN_S = 1e8
_ENVIRONMENT_HELP = "\n\nEach option can also be set in the environment: --key-file is VADMUX_KEY_FILE."

AudioIn = Annotated[str | None, Option(metavar="FILE", help="Speech to send; - is standard input.")]
Loop = Annotated[bool, Option("--loop", help="Repeat the audio file.")]
AudioOut = Annotated[
    str | None,
    Option(metavar="FILE", help="Record what is heard, keeping any earlier file; - is standard output."),
]
RawOutRate = Annotated[int | None, Option(metavar="HZ", help="Write raw 16-bit PCM at this rate, not WAV.")]
RtpListen = Annotated[str | None, Option(metavar=PLACE, help="Take speech to send as RTP: G.711 or G.722.")]
RtpOut = Annotated[str | None, Option(metavar=PLACE, help="Send what is heard there as RTP.")]
RtpCodec = Annotated[str, Option(metavar="NAME", help="For --rtp-out: pcmu, pcma or g722.")]
RtpSymmetric = Annotated[
    bool, Option("--rtp-symmetric", help="Send RTP from --rtp-listen to where its audio comes from.")
]
RtpEventType = Annotated[int, Option(help="The payload type of telephone events, in and out.")]
RtpOutEvents = Annotated[
    bool, Option("--rtp-out-events", help="Send keys that are heard as telephone events too.")
]
DataListen = Annotated[str | None, Option(metavar=PLACE, help="Accept TCP connections to carry.")]
DataConnect = Annotated[
    str | None, Option(metavar=PLACE, help="Join the far end's connections to this server.")
]
GiveUp = Annotated[float, Option(help="Reset connections when the line has been down this long.")]
Join = Annotated[float, Option(help="Reset a connection that has found no partner after this long.")]
Talkers = Annotated[int | None, Option(help="Carry a trunk of this many talkers. Default: one call.")]
Bearers = Annotated[int | None, Option(help="The lines of 56 kbps that they share.")]
Speech = Annotated[
    str | None, Option(metavar="FOLDER", help="Play the simulator's talkers, made from these recordings.")
]
Activity = Annotated[float | None, Option(help="Share of the time that each of them talks. Default: 0.4.")]
TalkspurtS = Annotated[float | None, Option(help="Mean length of their talkspurts. Default: 1.")]
KeyFile = Annotated[str | None, Option(metavar="FILE", help="The link's shared key. Or set VADMUX_KEY.")]
AllowNoKey = Annotated[bool, Option("--allow-no-key", help="Listen off loopback without a key.")]
Http = Annotated[str | None, Option(metavar=PLACE, help="Serve the console, /metrics, /healthz and /readyz.")]
HttpNames = Annotated[
    list[str] | None,
    Option("--http-name", metavar="NAME", help="A host name that browsers use. May be repeated."),
]
TokenFile = Annotated[str | None, Option(metavar="FILE", help="The console's token. Or set VADMUX_TOKEN.")]
Stun = Annotated[str | None, Option(metavar=PLACE, help="A STUN server for WebRTC. Default: none.")]
Seconds = Annotated[float | None, Option(help="Stop after this long. Default: at SIGINT or SIGTERM.")]
LogJson = Annotated[bool, Option("--log-json", help="Log one JSON object a line.")]


def _node_command(name: str, link_flag: str, link_help: str, summary: str) -> Callable[..., None]:
    """tx and rx differ only in which of them dials."""

    def command(
        link: Annotated[str, Option(link_flag, metavar=PLACE, help=link_help)],
        audio: AudioIn = None,
        loop: Loop = False,
        channel: options.Channel = None,
        raw_rate: options.RawRate = None,
        encoding: options.EncodingName = None,
        audio_out: AudioOut = None,
        raw_out_rate: RawOutRate = None,
        rtp_listen: RtpListen = None,
        rtp_out: RtpOut = None,
        rtp_codec: RtpCodec = "pcmu",
        rtp_symmetric: RtpSymmetric = False,
        rtp_event_type: RtpEventType = 101,
        rtp_out_events: RtpOutEvents = False,
        data_listen: DataListen = None,
        data_connect: DataConnect = None,
        give_up_seconds: GiveUp = 45,
        join_seconds: Join = 60,
        detector: options.DetectorName = "stepsize",
        detector_settings: options.DetectorSettings = None,
        lookahead_ms: options.LookaheadMs = None,
        hangover_ms: options.HangoverMs = None,
        bands: options.Bands = 2,
        data_floor_kbps: options.DataFloor = 0,
        talkers: Talkers = None,
        bearers: Bearers = None,
        bit_dropping: options.BitDropping = False,
        speech: Speech = None,
        activity: Activity = None,
        talkspurt_s: TalkspurtS = None,
        timing: options.Timing = None,
        whole_calls: options.WholeCalls = False,
        seed: Annotated[int | None, Option(help="Seed of those talkers. Default: 0.")] = None,
        save: options.Save = None,
        key_file: KeyFile = None,
        allow_no_key: AllowNoKey = False,
        http: Http = None,
        http_names: HttpNames = None,
        token_file: TokenFile = None,
        stun: Stun = None,
        seconds: Seconds = None,
        log_json: LogJson = False,
        as_json: options.Json = False,
    ) -> None:
        from vadmux.api.live import answer, dial
        from vadmux.media.files import refuse_input_as_output
        from vadmux.node.address import parse_address

        saved = options.saved_talkers(save)
        outputs = [path for path in (audio_out, *(path for _, path in saved)) if path]
        for path in outputs:
            refuse_input_as_output(path, [key_file, token_file])
        opening = (dial if name == "tx" else answer)(
            parse_address(link, link_flag),
            voice=options.voice_settings(
                detector, detector_settings, lookahead_ms, hangover_ms, bands, data_floor_kbps
            ),
            talkers=talkers,
            bearers=bearers,
            bit_dropping=bit_dropping,
            key=read_secret(key_file, "VADMUX_KEY"),
            allow_no_key=allow_no_key,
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
            data_listen=data_listen,
            data_connect=data_connect,
            accepts=False,
            give_up_seconds=give_up_seconds,
            join_seconds=join_seconds,
            speech=speech,
            activity=activity,
            talkspurt_s=talkspurt_s,
            timing=timing,
            whole_calls=whole_calls,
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
    listen: Annotated[str, Option(metavar=PLACE, help="Where tx dials, on UDP.")],
    forward: Annotated[str, Option(metavar=PLACE, help="Where rx answers.")],
    bearers: Annotated[int, Option(help="For a trunk: how many lines of 56 kbps.")] = 1,
    ber: options.Ber = 0,
    burst_rate: options.BurstRate = 0,
    burst_ms: options.BurstMs = 10,
    slip_rate: options.SlipRate = 0,
    delay_ms: options.DelayMs = 0,
    jitter_ms: options.JitterMs = 0,
    outages: options.Outages = None,
    seed: options.Seed = 0,
    key_file: KeyFile = None,
    allow_no_key: AllowNoKey = False,
    http: Http = None,
    http_names: HttpNames = None,
    token_file: TokenFile = None,
    seconds: Seconds = None,
    log_json: LogJson = False,
    as_json: options.Json = False,
) -> None:
    """Run the simulated line between two nodes.

    Each option can also be set in the environment: --delay-ms is VADMUX_DELAY_MS.
    """
    from vadmux.console.guard import web_settings
    from vadmux.line import LineSettings, parse_outages
    from vadmux.node.address import parse_address
    from vadmux.node.relay import Relay, RelaySettings, open_relay

    settings = RelaySettings(
        parse_address(listen, "--listen"),
        parse_address(forward, "--forward"),
        LineSettings(ber, burst_rate, burst_ms, slip_rate, delay_ms, jitter_ms, parse_outages(outages), seed),
        read_secret(key_file, "VADMUX_KEY"),
        allow_no_key,
        bearers,
    )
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

"""The live commands: tx, rx and link."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Option

from vadmux.cli import live_trunk, options
from vadmux.cli.environment import from_environment, read_secret
from vadmux.cli.output import report
from vadmux.errors import VadmuxError, require_range

if TYPE_CHECKING:
    from vadmux.console.guard import WebSettings
    from vadmux.node.address import Address
    from vadmux.node.elements import NetworkElement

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
        talkers: live_trunk.Talkers = None,
        bearers: live_trunk.Bearers = None,
        bit_dropping: options.BitDropping = False,
        speech: live_trunk.Speech = None,
        activity: live_trunk.Activity = None,
        talkspurt_s: live_trunk.TalkspurtS = None,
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
        from vadmux.media.audio import audio_files
        from vadmux.media.files import refuse_input_as_output
        from vadmux.node.address import parse_address
        from vadmux.node.call import CallNode
        from vadmux.node.rtp.settings import RtpSettings
        from vadmux.node.settings import NodeSettings

        saved = options.saved_talkers(save)
        outputs = [path for path in (audio_out, *(path for _, path in saved)) if path]
        for path in outputs:
            refuse_input_as_output(
                path, [audio, key_file, token_file, timing, *(audio_files(speech) if speech else [])]
            )
        settings = NodeSettings(
            link=parse_address(link, link_flag),
            dialler=name == "tx",
            voice=options.voice_settings(
                detector, detector_settings, lookahead_ms, hangover_ms, bands, data_floor_kbps
            ),
            key=read_secret(key_file, "VADMUX_KEY"),
            allow_no_key=allow_no_key,
            audio=audio,
            channel=channel,
            raw_rate=raw_rate,
            encoding=encoding,
            loop=loop,
            audio_out=audio_out,
            raw_out_rate=raw_out_rate,
            rtp=RtpSettings(
                _address(rtp_listen, "--rtp-listen"),
                _address(rtp_out, "--rtp-out"),
                rtp_codec,
                rtp_symmetric,
                rtp_event_type,
                rtp_out_events,
            ),
            data_listen=_address(data_listen, "--data-listen"),
            data_connect=_address(data_connect, "--data-connect"),
            give_up_s=give_up_seconds,
            join_s=join_seconds,
        )
        make: Callable[..., NetworkElement] = partial(CallNode, settings)
        load = {
            "activity": activity,
            "talkspurt_s": talkspurt_s,
            "timing": timing,
            "whole_calls": whole_calls,
        }
        if plan := live_trunk.trunk_plan(talkers, bearers, bit_dropping):
            from vadmux.node.trunk.node import TrunkNode, TrunkSettings

            live_trunk.refuse_any(
                "is for one call; a trunk takes --speech or --rtp-listen", audio=audio, loop=loop
            )
            live_trunk.refuse_any("is for one call; a trunk takes --save TALKER:FILE", audio_out=audio_out)
            loaded = speech or any(value is not None and value is not False for value in load.values())
            crowd = live_trunk.make_crowd(plan, speech, seed=seed, **load) if loaded else None
            make = partial(TrunkNode, settings, TrunkSettings(plan, crowd, tuple(saved)))
        else:
            live_trunk.refuse_any("needs --talkers and --bearers", speech=speech, save=save, **load)
        figures = _serve(make, web_settings(http, token_file, http_names, stun), seconds, log_json)
        if as_json:
            report(figures, as_json, stdout_taken="-" in outputs)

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
    from vadmux.line import LineSettings, parse_outages
    from vadmux.node.address import parse_address
    from vadmux.node.relay import Relay, RelaySettings

    settings = RelaySettings(
        parse_address(listen, "--listen"),
        parse_address(forward, "--forward"),
        LineSettings(ber, burst_rate, burst_ms, slip_rate, delay_ms, jitter_ms, parse_outages(outages), seed),
        read_secret(key_file, "VADMUX_KEY"),
        allow_no_key,
        bearers,
    )
    figures = _serve(partial(Relay, settings), web_settings(http, token_file, http_names), seconds, log_json)
    if as_json:
        report(figures, as_json)


def web_settings(
    http: str | None, token_file: str | None, names: list[str] | None = None, stun: str | None = None
) -> "WebSettings | None":
    from vadmux.console.guard import WebSettings

    address, token = _address(http, "--http"), read_secret(token_file, "VADMUX_TOKEN") or b""
    if not all(32 <= letter < 127 for letter in token):
        raise VadmuxError("the console's token must be one line of ASCII text")
    return address and WebSettings(address, token.decode(), tuple(names or ()), _address(stun, "--stun"))


def _address(text: str | None, flag: str) -> "Address | None":
    from vadmux.node.address import parse_address

    return None if text is None else parse_address(text, flag)


def _serve(
    make: Callable[..., "NetworkElement"], web: "WebSettings | None", seconds: float | None, log_json: bool
) -> dict[str, object]:
    from vadmux.cli.logs import start_logging
    from vadmux.cli.runner import run_loop, serve

    if seconds is not None:
        require_range("--seconds", seconds, 0, LONGEST_RUN_S)
    start_logging(log_json)
    return run_loop(serve(make, web, seconds))

"""Options that the live commands share."""

from functools import partial
from typing import Annotated

from typer import Option

from vadmux.cli.options import audio_option, data_option, output_option, talkers_option, trunk_option

PLACE = "HOST:PORT"
LONGEST_RUN_S = 1e8

link_option = partial(Option, rich_help_panel="The link")
rtp_option = partial(Option, rich_help_panel="Phones, over RTP")
sip_option = partial(Option, rich_help_panel="Calls, over SIP")
console_option = partial(Option, rich_help_panel="The console")

AudioIn = Annotated[str | None, audio_option(metavar="FILE", help="Speech to send; - is standard input.")]
Loop = Annotated[bool, audio_option("--loop", help="Repeat the audio file.")]
AudioOut = Annotated[
    str | None,
    audio_option(
        metavar="FILE", help="Record what is heard, keeping any earlier file; - is standard output."
    ),
]
RawOutRate = Annotated[
    int | None, audio_option(metavar="HZ", help="Write raw 16-bit PCM at this rate, not WAV.")
]
RtpListen = Annotated[
    str | None, rtp_option(metavar=PLACE, help="Take speech to send as RTP: G.711 or G.722.")
]
RtpOut = Annotated[str | None, rtp_option(metavar=PLACE, help="Send what is heard there as RTP.")]
RtpCodec = Annotated[
    str, rtp_option(metavar="NAME", help="For --rtp-out, and offered first in SIP: pcmu, pcma or g722.")
]
RtpSymmetric = Annotated[
    bool, rtp_option("--rtp-symmetric", help="Send RTP from --rtp-listen to where its audio comes from.")
]
RtpEventType = Annotated[int, rtp_option(help="The payload type of telephone events, in and out.")]
RtpOutEvents = Annotated[
    bool, rtp_option("--rtp-out-events", help="Send keys that are heard as telephone events too.")
]
SipListen = Annotated[str | None, sip_option(metavar=PLACE, help="Take and make calls here, on UDP.")]
SipPeer = Annotated[
    str | None, sip_option(metavar=PLACE, help="The phone or PBX that gets the far end's calls.")
]
SipAllow = Annotated[
    list[str] | None,
    sip_option(metavar="HOST", help="Another host or network that may call. May be repeated."),
]
SipAdvertise = Annotated[
    str | None, sip_option(metavar="HOST[:PORT]", help="The address that phones reach, behind NAT or Docker.")
]
SipRegister = Annotated[str | None, sip_option(metavar="USER[@DOMAIN]", help="Register with the peer.")]
SipPasswordFile = Annotated[
    str | None, sip_option(metavar="FILE", help="That user's password. Or set VADMUX_SIP_PASSWORD.")
]
CallLog = Annotated[
    str | None, sip_option(metavar="FILE", help="Append a JSON line for each call; - is standard output.")
]
DataListen = Annotated[str | None, data_option(metavar=PLACE, help="Accept TCP connections to carry.")]
DataConnect = Annotated[
    str | None, data_option(metavar=PLACE, help="Join the far end's connections to this server.")
]
GiveUp = Annotated[
    float, data_option(help="End connections and calls when the line has been down this long.")
]
Join = Annotated[float, data_option(help="Reset a connection that has found no partner after this long.")]
Talkers = Annotated[int | None, trunk_option(help="Carry a trunk of this many talkers. Default: one call.")]
Bearers = Annotated[int | None, trunk_option(help="The lines of 56 kbps that they share.")]
Speech = Annotated[
    str | None,
    talkers_option(metavar="FOLDER", help="Play the simulator's talkers, made from these recordings."),
]
KeyFile = Annotated[str | None, link_option(metavar="FILE", help="The link's shared key. Or set VADMUX_KEY.")]
AllowNoKey = Annotated[bool, link_option("--allow-no-key", help="Listen off loopback without a key.")]
Encrypt = Annotated[
    bool, link_option("--encrypt", help="Encrypt the link with its key. Every node needs it.")
]
Http = Annotated[
    str | None, console_option(metavar=PLACE, help="Serve the console, /metrics, /healthz and /readyz.")
]
HttpNames = Annotated[
    list[str] | None,
    console_option("--http-name", metavar="NAME", help="A host name that browsers use. May be repeated."),
]
TokenFile = Annotated[
    str | None, console_option(metavar="FILE", help="The console's token. Or set VADMUX_TOKEN.")
]
Stun = Annotated[str | None, console_option(metavar=PLACE, help="A STUN server for WebRTC. Default: none.")]
Seconds = Annotated[float | None, Option(help="Stop after this long. Default: at SIGINT or SIGTERM.")]
LogJson = Annotated[bool, output_option("--log-json", help="Log one JSON object a line.")]
TalkersSeed = Annotated[int | None, talkers_option(help="Seed of those talkers. Default: 0.")]

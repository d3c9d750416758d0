"""Options of a live node."""

from collections.abc import Sequence

from vadmux.config.audio import AN_AUDIO_FILE, AudioFormatOptions
from vadmux.config.option import AddressLike, FileName, Need, Options, option, option_group
from vadmux.config.trunk import (
    SaveOptions,
    SpeechOptions,
    TalkerOptions,
    TrafficOptions,
    TrunkOptions,
    is_trunk,
)
from vadmux.config.voice import EchoCancelOptions
from vadmux.limits import HIGHEST_RATE, LOWEST_RATE

LONGEST_RUN_S = 1e8
LEAST_MTU = 500


def _one_call(trunk_takes: str) -> Need:
    return Need(
        lambda talkers, bearers, line_kbps: not is_trunk(talkers, bearers, line_kbps),
        f"is for one call; a trunk takes {trunk_takes}",
    )


def _sends_rtp(rtp_out: AddressLike | None, rtp_symmetric: bool) -> bool:
    return rtp_out is not None or rtp_symmetric


_ONE_SOURCE = _one_call("`speech` or `rtp_listen`")
_SIP = Need(lambda sip_listen: sip_listen is not None, "needs `sip_listen`")
_A_PEER = Need(lambda sip_peer: sip_peer is not None, "needs `sip_peer`: the PBX or provider")
_TLS = Need(
    lambda sip_tls_listen, sip_transport: sip_tls_listen is not None or sip_transport == "tls",
    "needs `sip_tls_listen`, or `sip_transport` tls",
)
_NO_SIP = Need(
    lambda sip_listen: sip_listen is None, "cannot be used with `sip_listen`: each call brings its own"
)
_A_CONSOLE = Need(lambda http: http, "there is no console without `http`")


@option_group
class LinkOptions(Options):
    """The security of the link between nodes."""

    section = "The link"

    allow_no_key: bool = option(False, "Allow a link with no key on an address other than loopback.")
    encrypt: bool = option(False, "Encrypt the link with its key. Every node on the link needs this.")
    mtu: int | None = option(
        None,
        "The longest IP packet to send on a UDP link, for a path that drops fragments.",
        range=(LEAST_MTU, 65_535),
        metavar="BYTES",
        if_omitted="about 1,300",
    )


@option_group
class FileLegOptions(AudioFormatOptions):
    """The audio files that a node plays and records."""

    section = AudioFormatOptions.section

    audio: FileName | None = option(
        None, "Speech to send; - is standard input.", requires=[_ONE_SOURCE, _NO_SIP]
    )
    loop: bool = option(False, "Repeat the audio file.", requires=[_ONE_SOURCE], needs=[AN_AUDIO_FILE])
    audio_out: FileName | None = option(
        None,
        "Record what is received. An earlier file is kept; - is standard output.",
        requires=[_one_call("`save`")],
    )
    raw_out_rate: int | None = option(
        None,
        "Record raw 16-bit PCM at this rate, not WAV.",
        range=(LOWEST_RATE, HIGHEST_RATE),
        metavar="HZ",
        needs=[Need(lambda audio_out, save: audio_out or save, "nothing is recorded")],
    )


@option_group
class RtpOptions(Options):
    """A node's RTP ports."""

    section = "Phones, over RTP"

    rtp_listen: AddressLike | None = option(
        None, "Take speech to send as RTP, in G.711 or G.722. A trunk's channel k is at PORT + 2k."
    )
    rtp_out: AddressLike | None = option(
        None, "Send the speech that is received to this address, as RTP.", requires=[_NO_SIP]
    )
    rtp_codec: str = option(
        "pcmu",
        "The codec of the RTP that is sent, and the first in SIP offers: pcmu, pcma, g722 or opus. "
        "With opus, `rtp_listen` takes Opus too, as payload type 96.",
        metavar="NAME",
        examples=("pcmu", "pcma", "g722", "opus"),
        needs=[
            Need(
                lambda rtp_codec, rtp_listen, rtp_out, rtp_symmetric, sip_listen: (
                    _sends_rtp(rtp_out, rtp_symmetric)
                    or sip_listen is not None
                    or (rtp_listen is not None and rtp_codec.lower() == "opus")
                ),
                "there is no `rtp_out`, `rtp_symmetric` or `sip_listen`",
            )
        ],
    )
    rtp_symmetric: bool = option(
        False,
        "Symmetric RTP: send from `rtp_listen` to where its audio comes from.",
        requires=[Need(lambda rtp_listen: rtp_listen is not None, "needs `rtp_listen`")],
    )
    rtp_event_type: int = option(
        101,
        "The payload type of DTMF telephone events (RFC 4733), in and out.",
        range=(96, 127),
        needs=[Need(lambda rtp_listen, rtp_out: rtp_listen or rtp_out, "there is no RTP")],
    )
    rtp_out_events: bool = option(
        False,
        "Also send the DTMF digits that are received as telephone events.",
        requires=[Need(_sends_rtp, "needs `rtp_out` or `rtp_symmetric`")],
    )


@option_group
class GatewayOptions(Options):
    """A node's SIP gateway, and its log of calls."""

    section = "Calls, over SIP"

    sip_listen: AddressLike | None = option(None, "Take and make SIP calls at this address, on UDP and TCP.")
    sip_peer: AddressLike | None = option(
        None,
        "The phone, PBX or provider that gets the far end's calls, except those to a registered phone.",
        requires=[_SIP],
    )
    sip_transport: str = option(
        "udp", "How to reach `sip_peer`.", choices=("udp", "tcp", "tls"), requires=[_SIP, _A_PEER]
    )
    sip_allow: str | Sequence[str] = option(
        (), "Another host or network that may call and register.", metavar="HOST", requires=[_SIP]
    )
    sip_advertise: str | None = option(
        None,
        "The address at which phones reach this node, behind NAT or in Docker.",
        metavar="HOST[:PORT]",
        requires=[_SIP],
    )
    sip_register: str | None = option(
        None, "Register with the peer as this user.", metavar="USER[@DOMAIN]", requires=[_SIP, _A_PEER]
    )
    sip_auth_user: str | None = option(
        None,
        "The login that answers the peer's challenges.",
        metavar="NAME",
        if_omitted="the user of `sip_register` or `sip_from_user`",
        requires=[_SIP, _A_PEER],
    )
    sip_from_user: str | None = option(
        None,
        "Put this account in the From of calls to the peer, and the caller in P-Asserted-Identity.",
        metavar="USER[@DOMAIN]",
        requires=[_SIP, _A_PEER],
    )
    sip_users: FileName | None = option(
        None,
        "The phones that may register and call from any host: a line of NAME:PASSWORD each.",
        requires=[_SIP],
    )
    sip_tls_listen: AddressLike | None = option(
        None,
        "Also take SIP over TLS at this address.",
        requires=[_SIP, Need(lambda sip_tls_cert: sip_tls_cert, "needs `sip_tls_cert`")],
    )
    sip_tls_cert: FileName | None = option(
        None, "This node's certificate and its chain, in PEM.", requires=[_SIP, _TLS]
    )
    sip_tls_key: FileName | None = option(
        None,
        "The certificate's private key, in PEM.",
        if_omitted="it is in `sip_tls_cert`",
        requires=[Need(lambda sip_tls_cert: sip_tls_cert, "needs `sip_tls_cert`")],
    )
    sip_tls_ca: FileName | None = option(
        None,
        "The authorities that may sign the peer's certificate, in PEM.",
        if_omitted="the system's",
        requires=[_SIP, _TLS],
    )
    sip_require_srtp: bool = option(False, "Offer only SRTP, and refuse calls without it.", requires=[_SIP])
    admit_overload: bool = option(
        False,
        "Take new calls even while the node is short of CPU.",
        needs=[Need(lambda sip_listen, erlangs: sip_listen is not None or erlangs, "there are no calls")],
    )
    call_log: FileName | None = option(None, "Append a JSON line for each call; - is standard output.")


@option_group
class TunnelOptions(Options):
    """The TCP connections that a node carries in the line's spare bits."""

    section = "TCP connections"

    data_listen: AddressLike | None = option(
        None, "Accept TCP connections here, and carry them to the far end."
    )
    data_connect: AddressLike | None = option(None, "Connect the far end's TCP connections to this server.")
    give_up_seconds: float = option(
        45, "End connections and calls when the line has been down this long.", range=(1, LONGEST_RUN_S)
    )
    join_seconds: float = option(
        60,
        "Reset a connection that nothing at the far end has taken after this long.",
        range=(1, LONGEST_RUN_S),
    )


@option_group
class IpOptions(Options):
    """The IP packets that a node carries in the line's spare bits."""

    section = "IP packets"

    tun: str | None = option(
        None,
        "Carry IPv4 and IPv6 between this TUN device and the far end's. It is made if there is none.",
        metavar="NAME",
    )


@option_group
class ConsoleOptions(Options):
    """The web console and the metrics."""

    section = "The console"

    http: AddressLike | None = option(None, "Serve the console, /metrics, /healthz and /readyz here.")
    http_names: Sequence[str] = option(
        (), "A host name by which browsers reach it.", flag="http-name", metavar="NAME", needs=[_A_CONSOLE]
    )


@option_group
class LiveNodeOptions(
    LinkOptions,
    FileLegOptions,
    RtpOptions,
    GatewayOptions,
    TunnelOptions,
    IpOptions,
    EchoCancelOptions,
    TrunkOptions,
    TrafficOptions,
    SpeechOptions,
    TalkerOptions,
    SaveOptions,
    ConsoleOptions,
):
    """The options that `dial` and `answer` take as keywords, and tx and rx as flags."""

    stun: AddressLike | None = option(
        None, "A STUN server for the console's WebRTC.", section=ConsoleOptions.section, needs=[_A_CONSOLE]
    )
    seed: int | None = option(
        None,
        "Seed of the synthetic talkers and calls.",
        if_omitted="0",
        section=TalkerOptions.section,
        needs=[Need(lambda has_synthetic_talkers: has_synthetic_talkers, "there are no synthetic talkers")],
    )

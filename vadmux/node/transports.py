"""Chooses and opens a node's transport, from its link's address and its format."""

from typing import TypeAlias

from vadmux.config.streams import TCP_SCHEME, StreamAddress, parse_stream
from vadmux.errors import VadmuxError, setting
from vadmux.link.session import Session
from vadmux.node.settings import NodeSettings
from vadmux.packet_trunk.link.medium import SERIAL, UDP, Medium
from vadmux.packet_trunk.link.session import PacketLink
from vadmux.packet_trunk.plan import PacketPlan
from vadmux.packet_trunk.terminal import open_link
from vadmux.transport.address import Address, AddressLike, parse_address, refuse_open_door
from vadmux.transport.base import Transport
from vadmux.transport.byte_stream import ByteStream
from vadmux.transport.packets import PacketUdpTransport
from vadmux.transport.streams import BitStreamTransport, PacketStreamTransport, baud_of_bearers
from vadmux.transport.tcp import TcpStream
from vadmux.transport.udp import UdpTransport
from vadmux.transport.wire import is_ipv6

LinkAddress: TypeAlias = Address | StreamAddress


def parse_link(text: AddressLike, option: str, any_port: bool = False) -> LinkAddress:
    """Read HOST:PORT for UDP, tcp://HOST:PORT or serial:DEVICE?baud=N."""
    if not (stream := parse_stream(text, option)):
        return parse_address(text, option, any_port)
    if stream.scheme == TCP_SCHEME:
        parse_address(stream.target, option, any_port)
    return stream


def medium_of(address: StreamAddress | AddressLike) -> Medium:
    """TCP is charged as a serial line, since that is what is most often behind it."""
    if isinstance(address, StreamAddress):
        return Medium(SERIAL)
    host = str(address[0]) if isinstance(address, tuple) else str(address).rpartition(":")[0].strip(" []")
    return Medium(UDP, is_ipv6((host, 0)))


def open_transport(address: LinkAddress, dialler: bool, settings: NodeSettings) -> Transport:
    key = settings.key_bytes
    link: PacketLink | None = None
    if isinstance(plan := settings.plan, PacketPlan):
        link = open_link(plan, dialler, key, settings.encrypt, settings.voice.fec)
    bearers = settings.bearers or 1
    if settings.mtu and not isinstance(address, Address):
        raise VadmuxError(f"{setting('mtu')} is for UDP, and {address} has no datagrams")
    if isinstance(address, Address):
        if link:
            return PacketUdpTransport(address, link, settings.allow_no_key)
        session = Session(dialler, key, settings.encrypt, settings.voice.fec, settings.mtu)
        return UdpTransport(address, session, bearers, settings.allow_no_key)
    if link:
        return PacketStreamTransport(_open_stream(address, dialler, bool(key) or settings.allow_no_key), link)
    _check_bare_bits(address, settings)
    return BitStreamTransport(_open_stream(address, dialler, settings.allow_no_key), bearers)


def _check_bare_bits(address: StreamAddress, settings: NodeSettings) -> None:
    what = setting("bearers", settings.bearers) if settings.bearers else "one call"
    format_3 = (
        f"{setting('talkers')} with {'no ' + setting('bearers') if address.baud else setting('line_kbps')}"
    )
    if settings.key or settings.encrypt:
        raise VadmuxError(
            f"{setting('encrypt') if settings.encrypt else 'a key'} cannot protect {what} on {address}, "
            f"which carries only the line's bits; use trunk format 3 ({format_3}), or UDP"
        )
    if address.baud and address.baud <= (needed := baud_of_bearers(settings.bearers or 1)):
        raise VadmuxError(
            f"{what} needs more than {needed} baud, and {address} has {address.baud}; "
            f"trunk format 3 ({format_3}) fits any rate"
        )


def _open_stream(address: StreamAddress, dialler: bool, may_be_open: bool) -> ByteStream:
    if address.scheme != TCP_SCHEME:
        from vadmux.transport.serial_port import SerialPort  # only when wanted

        return SerialPort(address)
    listens = not dialler if address.listens is None else address.listens
    stream = TcpStream(parse_address(address.target, str(address), listens), listens, address.baud)
    if listens and not may_be_open:
        refuse_open_door(address, stream.address, stream.close)
    return stream

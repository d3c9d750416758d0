"""Many UDP sockets at once. On Linux, kernels call the C library, so that no packet meets Python.

A sockaddr is a socket address in bytes, as Linux lays it out.
"""

import platform
import selectors
import socket
import struct
import sys
import time
from contextlib import suppress

import numpy as np
from numba import types

from vadmux.jit import bank_kernel
from vadmux.node.rtp.arrivals import ArrivalClock
from vadmux.rtp.datagrams import DATAGRAM, SOURCE_BYTES
from vadmux.rtp.sender import Packets
from vadmux.units import Array, Bytes, Ints, Peer

_LONGEST_DATAGRAM, _USUAL_DATAGRAM = 4096, 256
_MOST_AT_ONCE = 100  # from one port: a flood must not hold up the clock
_SO_TIMESTAMP = 29

_INT, _WORD = types.intc, types.intp
_epoll_wait = types.ExternalFunction("epoll_wait", _INT(_INT, _WORD, _INT, _INT))
_recvmsg = types.ExternalFunction("recvmsg", _WORD(_INT, _WORD, _INT))
_sendto = types.ExternalFunction("sendto", _WORD(_INT, _WORD, _WORD, _INT, _WORD, _INT))
# The words of a msghdr, and after them its iovec and its control message.
_NAME, _NAME_SIZE, _PARTS, _PART_COUNT, _CONTROL, _CONTROL_SIZE = range(6)
_BASE, _LENGTH, _STAMP, _SECONDS, _MICROSECONDS = 7, 8, 9, 11, 12
# Where an epoll_event has its descriptor, in ints. It is packed on x86-64 alone.
_DESCRIPTOR_AT = {"x86_64": 1, "aarch64": 2}.get(platform.machine()) if sys.platform == "linux" else None


def to_sockaddr(address: Peer) -> bytes:
    host, port, *rest = address
    family = socket.AF_INET6 if rest else socket.AF_INET
    packed = socket.inet_pton(family, host.partition("%")[0])
    packed = struct.pack("=4x16sI", packed, rest[1]) if rest else packed
    return (struct.pack("=H", family) + port.to_bytes(2) + packed).ljust(SOURCE_BYTES, b"\0")


def sockaddr_of(address: tuple[str, int], family: int) -> bytes:
    """The address as a socket of that family would see it, or zeros if it never could."""
    with suppress(OSError, ValueError):
        flags = socket.AI_NUMERICHOST | socket.AI_V4MAPPED
        return to_sockaddr(socket.getaddrinfo(*address, family, flags=flags)[0][-1])
    return bytes(SOURCE_BYTES)


def to_address(sockaddr: bytes) -> Peer:
    (family, host, scope), port = struct.unpack("=H6x16sI", sockaddr), int.from_bytes(sockaddr[2:4])
    if family == socket.AF_INET6:
        return socket.inet_ntop(family, host), port, 0, scope
    return socket.inet_ntoa(sockaddr[4:8]), port


class Sockets:
    """A portable set of UDP sockets that are read and written together.

    It cannot tell when a datagram came, so the jitter that is measured includes the wait for a tick.
    """

    def __init__(self, channels: int) -> None:
        self.routes: dict[int, tuple[socket.socket, Peer]] = {}
        self.selector = selectors.DefaultSelector()

    def watch(self, sock: socket.socket, number: int) -> list[tuple[bytes, bytes]]:
        """Read this socket from now on, as channel `number`. Returns the (datagram, sockaddr)s waiting."""
        waiting = []
        with suppress(BlockingIOError):
            for _ in range(100 * _MOST_AT_ONCE):
                with suppress(ConnectionError):
                    waiting.append(sock.recvfrom(2**16))
        self.selector.register(sock, selectors.EVENT_READ, (number, sock))
        return [(packet, to_sockaddr(source)) for packet, source in waiting]

    def route(self, channel: int, sock: socket.socket, sockaddr: bytes) -> None:
        self.routes[channel] = sock, to_address(sockaddr)

    def read(self) -> tuple[Bytes, Array]:
        """The bytes, and a DATAGRAM record for each, whose time is by the monotonic clock."""
        data, datagrams = bytearray(), []
        for _ in range(_MOST_AT_ONCE if self.selector.get_map() else 0):
            if not (ready := self.selector.select(0)):
                break
            for number, sock in (key.data for key, _ in ready):
                with suppress(
                    OSError
                ):  # Windows reports here that an earlier datagram found nobody listening
                    packet, source = sock.recvfrom(_LONGEST_DATAGRAM)
                    datagrams.append(
                        (number, len(data), len(packet), list(to_sockaddr(source)), time.monotonic())
                    )
                    data += packet
        return np.frombuffer(data, np.uint8), np.array(datagrams, DATAGRAM)

    def send(self, packets: Packets) -> int:
        """Returns how many went. A datagram that cannot be sent is lost, like any other."""
        sent = 0
        for channel, packet in packets:
            sock, address = self.routes[channel]
            with suppress(OSError):
                sent += sock.sendto(packet, address) > 0
        return sent


@bank_kernel
def _read(epoll: int, events: Ints, numbers: Ints, message: Array, data: Bytes, datagrams: Array) -> int:
    count = offset = 0
    message[_PARTS], message[_PART_COUNT] = message[_BASE:].ctypes.data, 1
    message[_CONTROL], message[_LENGTH] = message[_STAMP:].ctypes.data, _LONGEST_DATAGRAM
    for _ in range(_MOST_AT_ONCE):
        ready = _epoll_wait(epoll, events.ctypes.data, len(events), 0)
        if ready <= 0:
            break
        for event in range(ready):
            if count == len(datagrams) or offset + _LONGEST_DATAGRAM > len(data):
                return count
            descriptor, datagram = events[event, events.shape[1] - 2], datagrams[count]
            for byte in range(SOURCE_BYTES):
                datagram.source[byte] = 0
            message[_NAME], message[_NAME_SIZE] = datagram.source.ctypes.data, SOURCE_BYTES
            message[_BASE], message[_CONTROL_SIZE] = data[offset:].ctypes.data, 8 * (len(message) - _STAMP)
            size = _recvmsg(descriptor, message.ctypes.data, 0)
            if size >= 0:
                datagram.channel, datagram.offset, datagram["size"] = numbers[descriptor], offset, size
                datagram.arrived_s = message[_SECONDS] + message[_MICROSECONDS] / 1e6
                count, offset = count + 1, offset + size
    return count


@bank_kernel
def _send(descriptors: Ints, sockaddrs: Bytes, packets: Array) -> int:
    sent = 0
    for packet in packets:
        data, descriptor = packet.data.ctypes.data, descriptors[packet.channel]
        sockaddr = sockaddrs[packet.channel]
        sent += _sendto(descriptor, data, packet["size"], 0, sockaddr.ctypes.data, SOURCE_BYTES) > 0
    return sent


class LinuxSockets(Sockets):
    """The same on Linux, in kernels, with the time at which each datagram came.

    What `read` returns is overwritten by the next call.
    """

    def __init__(self, channels: int) -> None:
        super().__init__(channels)
        self._events = np.zeros((2 * channels, (_DESCRIPTOR_AT or 0) + 2), np.int32)
        self._numbers, self._message = np.zeros(0, np.int32), np.zeros(_MICROSECONDS + 1, np.int64)
        self._datagrams = np.empty(channels * _MOST_AT_ONCE, DATAGRAM)
        self._data = np.empty(len(self._datagrams) * _USUAL_DATAGRAM, np.uint8)
        self._arrival_clock, self._arrivals_s = ArrivalClock(), self._datagrams["arrived_s"]
        self._descriptors = np.full(channels, -1, np.int32)
        self._sockaddrs = np.zeros((channels, SOURCE_BYTES), np.uint8)

    def watch(self, sock: socket.socket, number: int) -> list[tuple[bytes, bytes]]:
        sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        self._numbers = np.resize(self._numbers, max(len(self._numbers), sock.fileno() + 1))
        self._numbers[sock.fileno()] = number
        return super().watch(sock, number)

    def route(self, channel: int, sock: socket.socket, sockaddr: bytes) -> None:
        super().route(channel, sock, sockaddr)
        self._descriptors[channel], self._sockaddrs[channel] = sock.fileno(), list(sockaddr)

    def read(self) -> tuple[Bytes, Array]:
        epoll = self.selector.fileno()
        count = _read(epoll, self._events, self._numbers, self._message, self._data, self._datagrams)
        self._arrival_clock.convert(self._arrivals_s[:count])
        return self._data, self._datagrams[:count]

    def send(self, packets: Packets) -> int:
        return _send(self._descriptors, self._sockaddrs, packets.records)


FastestSockets = LinuxSockets if _DESCRIPTOR_AT else Sockets

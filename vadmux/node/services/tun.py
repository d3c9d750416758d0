"""The service that carries IP: it joins a Linux TUN device to the data channel's datagrams."""

import errno
import fcntl
import logging
import os
import re
import socket
import struct
import sys

from vadmux.data.datalink import DataLink
from vadmux.data.ip.counters import FarEnd
from vadmux.data.ip.headers import MAX_PACKET_BYTES
from vadmux.errors import VadmuxError, setting

log = logging.getLogger(__name__)

CLONE_DEVICE = "/dev/net/tun"
# From linux/if_tun.h. With IFF_NO_PI, each read or write is one bare IP packet.
_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,14}")
# A flood must not hold up the speech clock. The kernel drops what is left unread.
_MOST_READS_IN_A_TICK = 128
_REOPEN_S = 1.0


def open_tun(name: str) -> int:
    """The descriptor of a TUN device, which is made if there is none. Such a one goes when it closes."""
    if not _NAME.fullmatch(name):
        raise VadmuxError(
            f"{setting('tun')} must be a device name of up to 15 letters and digits, not {name!r}"
        )
    if not sys.platform.startswith("linux"):
        raise VadmuxError(f"{setting('tun')} needs Linux")
    try:
        descriptor = os.open(CLONE_DEVICE, os.O_RDWR | os.O_NONBLOCK)
    except OSError as error:
        advice = f"run `sudo modprobe tun`, or give a container the device {CLONE_DEVICE}"
        if error.errno == errno.EACCES:
            advice = f"its usual mode is set by `sudo chmod 666 {CLONE_DEVICE}`"
        raise VadmuxError(f"cannot open {CLONE_DEVICE}: {error.strerror}; {advice}") from None
    try:
        fcntl.ioctl(descriptor, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TUN | _IFF_NO_PI))
    except OSError as error:
        os.close(descriptor)
        raise VadmuxError(_why_not(name, error)) from None
    return descriptor


def _exists(name: str) -> bool:
    try:
        return socket.if_nametoindex(name) > 0
    except OSError:
        return False


def _why_not(name: str, error: OSError) -> str:
    make = f"`sudo ip tuntap add dev {name} mode tun user {os.geteuid()}`"
    if error.errno == errno.EPERM and _exists(name):
        return f"the TUN device {name} belongs to another user: delete it, and run {make}"
    if error.errno == errno.EPERM:
        return f"cannot make the TUN device {name} without CAP_NET_ADMIN: run {make} first"
    if error.errno == errno.EBUSY:
        return f"the TUN device {name} is in use by another program"
    if error.errno == errno.EINVAL and _exists(name):
        return f"{name} is not a TUN device with one queue: give {setting('tun')} another name"
    return f"cannot open the TUN device {name}: {error.strerror}"


class TunService:
    """The service that moves IP packets between a TUN device and the data channel, at each tick."""

    def __init__(self, data: DataLink, name: str) -> None:
        self._data, self._name = data, name
        self._descriptor: int | None = open_tun(name)
        self._reopen_at = 0.0
        self._far_end: FarEnd = "unknown"
        self._said_down = False
        data.carry_ip()

    def pump(self) -> None:
        channel = self._data.datagrams
        assert channel
        self._note_far_end(channel.far_end)
        if self._descriptor is None:
            self._reopen()
        for packet in channel.receive():
            if not self._write(packet):
                channel.counters.drops["device"] += 1
        for _ in range(_MOST_READS_IN_A_TICK):
            if not (packet := self._read()):
                break
            channel.send(packet)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor = None

    def _note_far_end(self, far_end: FarEnd) -> None:
        if far_end == self._far_end:
            return
        self._far_end = far_end
        if far_end == "present":
            log.info("IP is carried between %s and the far end", self._name)
        elif far_end == "absent":
            log.warning("the far end does not carry IP, so packets are dropped: give it %s", setting("tun"))

    def _read(self) -> bytes:
        if self._descriptor is None:
            return b""
        try:
            # A packet that is too long is cut short here, and is still long enough to be refused.
            return os.read(self._descriptor, MAX_PACKET_BYTES + 1)
        except BlockingIOError:
            return b""
        except OSError:
            log.warning("the TUN device %s is gone; it will be opened again when it is back", self._name)
            self.close()
            return b""

    def _write(self, packet: bytes) -> bool:
        if self._descriptor is None:
            return False
        try:
            os.write(self._descriptor, packet)
        except OSError as error:
            if error.errno == errno.EIO and not self._said_down:
                self._said_down = True
                log.warning("dropping IP packets until `ip link set %s up` is run", self._name)
            return False
        self._said_down = False
        return True

    def _reopen(self) -> None:
        """It never makes the device anew, or the user could not make it."""
        if self._data.clock.seconds < self._reopen_at:
            return
        self._reopen_at = self._data.clock.seconds + _REOPEN_S
        try:
            if _exists(self._name):
                self._descriptor = open_tun(self._name)
                log.info("the TUN device %s is back", self._name)
        except VadmuxError as error:
            log.debug("%s", error)

"""sippy's transactions, on a socket that talks only to the hosts that are allowed.

sippy's own user agent is not used, since it mistakes late offers, UPDATE, REFER and Require. See `dialog`.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from sippy.Exceptions.SipParseError import SipParseError
from sippy.Network_server import Network_server_opts, Remote_address
from sippy.SipConf import SipConf
from sippy.SipTransactionManager import SipTMRetransmitO, SipTransactionManager
from sippy.Time.MonoTime import MonoTime

from vadmux.sip.messages import UNREADABLE, Header, Message, response_to, sendable
from vadmux.sip.settings import network_of
from vadmux.transport.address import Address

Transaction: TypeAlias = Any
Send: TypeAlias = Callable[[bytes, Address], None]


class _Socket:
    """What sippy asks of a UDP server."""

    transport = "udp"

    def __init__(self, config: dict[str, Any], options: Any) -> None:
        self.uopts, self._send = options, config["send"]

    def getSIPaddr(self) -> tuple[tuple[str, int], str]:
        return self.uopts.laddress, self.transport

    def addr2str(self, address: object) -> str:
        return ""

    def send_to(self, text: str, address: tuple[str, int]) -> None:
        self._send(sendable(text), Address(address[0].strip("[]"), address[1]))

    def shutdown(self) -> None:
        pass


class _NoLog:
    def write(self, *_: object, **__: object) -> None:
        pass


class Transactions(SipTransactionManager):  # type: ignore[misc]
    """The SIP transaction layer, which is sippy's with its faults corrected.

    `on_request` answers with `respond`, and may set the transaction's `cancel_cb` and `noack_cb`.
    """

    model_udp_server = _Socket, Network_server_opts

    def __init__(self, own: Address, send: Send, on_request: Callable[[Message, Transaction], None]) -> None:
        def take(request: Message, transaction: Transaction) -> tuple[None, Any, Any]:
            on_request(request, transaction)
            return None, transaction.cancel_cb, transaction.noack_cb

        # With no address set, sippy would look up this machine's name whenever it met a tel: URI.
        SipConf.my_address, SipConf.my_uaname, SipConf.autoconvert_tel_url = "vadmux.invalid", "vadmux", True
        config = {"_sip_address": own.host, "_sip_port": own.port, "_sip_logger": _NoLog(), "send": send}
        super().__init__(config, take)
        self._socket = self.l4r.getServer(own)
        self._ack: SipTMRetransmitO | None = None

    def receive(self, text: str, source: Address) -> bool:
        """False for a request whose body is cut short, on which sippy fails in the act of refusing it."""
        try:
            self.handleIncoming(text, Remote_address(source, "udp"), self._socket, MonoTime())
        except TypeError as error:
            if not isinstance(error.__context__, SipParseError):
                raise
            return False
        return True

    def incomingRequest(self, request: Message, checksum: bytes, *rest: object) -> None:
        """sippy would keep for ever a transaction that it could not answer."""
        via, (host, port) = request.getHFBody("via"), request.getSource()
        if "received" in via.params:
            via.params["received"] = host
            if network_of(via.hostname) not in (None, network_of(host)):  # a NAT has changed the port too
                via.params["rport"] = str(port)
        try:
            for name in "to", "expires":
                request.getHFBodys(name)
        except UNREADABLE:
            if request.method != "ACK":
                self._socket.send_to(str(response_to(request, 400)), request.getSource())
        else:
            super().incomingRequest(request, checksum, *rest)

    def request(self, request: Message, to: Address, on_response: Callable[[Message], None]) -> Transaction:
        """`on_response` must `acknowledge` an INVITE's. If none comes, it gets a 408 with no source."""
        request.setTarget((to, "udp"))
        transaction = self.newTransaction(request, on_response)
        # sippy's own ACK would follow a redirection's Contact, and forget a dialog's route.
        transaction.needack = False
        return transaction

    def acknowledge(self, ack: Message, to: Address) -> None:
        """Send the ACK for the response that is being handled, now and whenever that is repeated."""
        self._ack = SipTMRetransmitO(self._socket, str(ack), to, lossemul=0)
        self._socket.send_to(str(ack), to)

    def incomingResponse(self, response: Message, transaction: Transaction, checksum: bytes) -> None:
        self._ack = None
        super().incomingResponse(response, transaction, checksum)
        if self._ack:
            self.l1rcache[checksum] = self._ack

    def respond(
        self,
        request: Message,
        transaction: Transaction,
        status: int,
        headers: Iterable[Header] = (),
        sdp: str = "",
        on_ack: Callable[[Message], None] | None = None,
    ) -> None:
        self.sendResponse(response_to(request, status, headers, sdp), transaction, ack_cb=on_ack)

    @staticmethod
    def stop_repeating(transaction: Transaction) -> None:
        """Its ACK was lost, but a later request shows that the response arrived."""
        if transaction.teA:
            transaction.teA.cancel()
        transaction.teA = transaction.noack_cb = transaction.ack_cb = None

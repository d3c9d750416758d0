"""The user agent on a simulated clock and network. Tests play the gateway and the phones."""

import hashlib
import re

from testbed.sip import Dialog, Message, sdp
from vadmux.signalling.calls import Parties
from vadmux.sip import events
from vadmux.sip.agent import UserAgent
from vadmux.sip.flow import Flow
from vadmux.sip.outgoing import Offered
from vadmux.sip.settings import SipSettings
from vadmux.transport.address import Address

NODE, PEER, STRANGER = Address("127.0.0.1", 5060), Flow("127.0.0.2", 5070), Flow("127.0.0.9", 5070)
WORDS = {
    events.Progressed: "progress",
    events.Answered: "answer",
    events.Ended: "ended",
    events.Refused: "refused",
    events.Held: "held",
    events.DigitSent: "digit",
}


class Rig:
    """What the agent's timers send a second time goes to `repeats`, and keep-alives to `pings`."""

    def __init__(self, **settings):
        self.now_s, self.sent, self.repeats, self.pings = 0.0, [], [], []
        self.connections, self.media, self._seen, self._waiting = set(), None, set(), False
        self.agent = UserAgent(SipSettings(**{"peer": PEER.address} | settings), self, lambda: self.now_s)

    def send(self, message, to):
        if not message.strip():
            self.pings.append((self.now_s, to))
        elif self._waiting and message in self._seen:
            self.repeats.append((self.now_s, Message(message, to).kind))
        else:
            self.sent.append(Message(message, to))
        self._seen.add(message)

    def is_connected(self, flow):
        return flow in self.connections

    def own_address(self, toward):
        return NODE

    def own_media_host(self, toward):
        return None if ":" in toward else NODE.host

    def wait(self, seconds, talking=True):
        self._waiting = True
        for _ in range(round(2 * seconds)):
            self.now_s += 0.5
            self.agent.heard([1, 2] if talking else [])
            self.agent.run_timers()
        self._waiting = False

    def phone(self, source=PEER, number="200"):
        if source.is_stream:
            self.connections.add(source)
        return Dialog(lambda data: self.agent.receive(data, source), source, number, source.transport)

    def take(self, *kinds):
        """All that has been sent, which must be these. Gives the last."""
        sent, self.sent = self.sent, []
        assert [each.kind for each in sent] == list(kinds), sent
        return sent[-1] if sent else None

    def news(self):
        """The agent's events, each as a short list. `media` keeps the whole of the last audio agreed."""
        told = []
        while self.agent.events:
            event = self.agent.events.popleft()
            if isinstance(event, events.Placed):
                told.append(
                    ["place", event.leg, list(event.parties), event.hops, *["withheld"] * event.withheld]
                )
            elif isinstance(event, events.MediaAgreed):
                self.media = media = event.media
                gist = [*media[:3], media.event_type, media.out_event_type, media.listens]
                told.append(["media", event.leg, event.next_hop, gist])
            else:
                told.append([WORDS[type(event)], *event])
        return told

    def called(self, *headers, phone=None, offer=None):
        """A phone's call that has been answered, as leg 1. Gives the phone and the 200."""
        phone = phone or self.phone()
        phone.request("INVITE", *headers, body=offer or sdp(4000))
        self.agent.answer(1, 6000)
        phone.acknowledge(accepted := self.take(100, 200))
        self.news()
        return phone, accepted

    def dial(self, parties=("200", "100", "Ann"), withheld=False, leg=2):
        self.agent.dial(leg, Offered(6000, Parties(*parties), 69, withheld))

    def dialled(self, *arguments, **keywords):
        """The peer, and the INVITE of a call from the line."""
        self.dial(*arguments, **keywords)
        return self.phone(), self.take("INVITE")


def digest(*parts, algorithm="md5"):
    return hashlib.new(algorithm, ":".join(parts).encode()).hexdigest()


def authorization(challenge, method, uri, user, password, count=1):
    """The header that answers one of the node's challenges."""
    nonce = re.search('nonce="(.*?)"', challenge["WWW-Authenticate"])[1]
    response = digest(
        digest(user, "vadmux", password), nonce, f"{count:08x}", "c", "auth", digest(method, uri)
    )
    fields = f'realm="vadmux",nonce="{nonce}",uri="{uri}",qop=auth,nc={count:08x},cnonce="c"'
    return f'Authorization: Digest username="{user}",{fields},response="{response}"'

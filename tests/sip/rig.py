"""The user agent in this process, on a simulated clock and network. Tests play the gateway and phones."""

import json
from importlib.util import find_spec

from testbed.sip import Dialog, Message, sdp
from tests.support import need
from vadmux.sip.settings import SipSettings
from vadmux.transport.address import Address

NODE, PEER, STRANGER = Address("127.0.0.1", 5060), Address("127.0.0.2", 5070), Address("127.0.0.9", 5070)


class Pending:
    def __init__(self, at_s, action):
        self.at_s, self.action = at_s, action

    def cancel(self):
        self.action = None


class Rig:
    """sippy's own timers never run here, so nothing is repeated unasked."""

    def __init__(self, **settings):
        need(find_spec("sippy"), "the sip extra")
        from vadmux.sip.agent import UserAgent

        self.now_s, self.timers, self.sent, self.told = 0.0, [], [], []
        given = SipSettings(**{"peer": PEER} | settings)
        self.agent = UserAgent(given, NODE, self._send, self._tell, self._later, lambda: self.now_s)

    def _send(self, datagram, to):
        self.sent.append(Message(datagram, to))

    def _tell(self, *words):
        self.told.append(json.loads(json.dumps(words)))

    def _later(self, seconds, action):
        self.timers.append(Pending(self.now_s + seconds, action))
        return self.timers[-1]

    def wait(self, seconds, talking=True):
        for _ in range(seconds):
            self.now_s += 1
            self.agent.heard([1, 2] if talking else [])
            due = [each for each in self.timers if each.at_s <= self.now_s]
            self.timers = [each for each in self.timers if each.action and each not in due]
            for each in due:
                if each.action:
                    each.action()

    def phone(self, source=PEER, number="200"):
        return Dialog(lambda datagram: self.agent.receive(datagram, source), source, number)

    def take(self, *kinds):
        """All that has been sent, which must be these. Gives the last."""
        sent, self.sent = self.sent, []
        assert [each.kind for each in sent] == list(kinds), sent
        return sent[-1] if sent else None

    def news(self):
        told, self.told = self.told, []
        return told

    def called(self, *headers, phone=None):
        """A phone's call that has been answered, as leg 1. Gives the phone and the 200."""
        phone = phone or self.phone()
        phone.request("INVITE", *headers, body=sdp(4000))
        self.agent.answer(1, 6000)
        phone.acknowledge(accepted := self.take(100, 200))
        self.news()
        return phone, accepted

    def dialled(self, parties=("200", "100", "Ann")):
        """The peer, and the INVITE of leg 2."""
        self.agent.dial(2, 6000, parties, 69)
        return self.phone(), self.take("INVITE")

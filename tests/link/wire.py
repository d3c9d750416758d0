"""Two sessions on a simulated clock, with a record of what each sent."""

from vadmux.line import LineSettings
from vadmux.link.network import DatagramNetwork
from vadmux.link.session import Session

KEY = b"a key that both ends have"
WAYS = (("dialler", "answerer"), ("answerer", "dialler"))


def take(end, datagram, source, now):
    """What one datagram brings at once."""
    end.receive(datagram, source, now)
    return end.arrivals(now)


class Wire:
    """Like nodes, the ends read and send every 10 ms."""

    def __init__(self, dialler_key=KEY, answerer_key=KEY, **options):
        self.now, self.ticks = 0.0, 0
        self.ends = {
            "dialler": Session(True, dialler_key, **options),
            "answerer": Session(False, answerer_key, **options),
        }
        self.recorded = {"dialler": [], "answerer": []}
        self.networks = {name: DatagramNetwork(LineSettings(), index) for index, name in enumerate(self.ends)}
        self.line_of = lambda name, tick: name[0].encode() * 70
        self.watch = lambda name, arrival: None

    def impair(self, **faults):
        for network in self.networks.values():
            network.settings = LineSettings(**faults)

    def run(self, seconds, cut=False):
        heard = {"dialler": [], "answerer": []}
        for _ in range(round(seconds * 100)):
            self.ticks += 1
            self.now = self.ticks / 100
            for name, other in WAYS:
                end = self.ends[name]
                end.send(self.line_of(name, self.ticks), self.now)
                end.poll(self.now)
                sent, end.outbox = end.outbox, []
                self.recorded[name] += [datagram for datagram, _ in sent]
                for datagram, _ in self.networks[name].carry([] if cut else sent, self.now):
                    self.ends[other].receive(datagram, name, self.now)
                for arrival in self.ends[other].arrivals(self.now):
                    heard[other].append(arrival)
                    self.watch(other, arrival)
        return heard

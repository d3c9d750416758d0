"""Two data links joined slot to slot, with no frames and no speech."""

from collections import deque
from random import Random

from vadmux.data.datalink import DataLink
from vadmux.line import Line, LineSettings

STEP = 10


class Pair:
    def __init__(self, ber=0.0, delay_slots=0, seed=0, mangle=0.0):
        self.random = Random(seed)
        self.ends = [self.start(0), self.start(1)]
        self.talking = [False, False]
        self.cut = False
        self.slots = 0
        self.sent = [bytearray(), bytearray()]
        self.mangle = mangle
        self._lines = [Line(LineSettings(ber=ber, seed=seed), side) for side in (0, 1)]
        self._in_flight = [deque([b""] * (delay_slots // STEP)) for _ in (0, 1)]

    def start(self, side):
        return DataLink(side == 0, self.random.getrandbits(32))

    def restart(self, side):
        self.ends[side] = self.start(side)

    def run(self, slots=STEP):
        for _ in range(slots // STEP):
            self.slots += STEP
            for side in (0, 1):
                filled = self.ends[side].fill(0 if self.talking[side] else STEP)
                self.sent[side] += filled
                carried = b"".join(run.data for run in self._lines[side].carry(filled))
                if self.random.random() < self.mangle:
                    carried = self.random.choice([carried[14:], self.random.randbytes(14) + carried])
                self._in_flight[side].append(b"" if self.cut else carried)
                self.ends[1 - side].accept(self._in_flight[side].popleft())

    def until(self, condition, most=150_000):
        deadline = self.slots + most
        while not (result := condition()):
            assert self.slots < deadline, "stuck"
            self.run()
        return result

    def connect(self, side=0):
        return self.ends[side].open(), self.until(self.ends[1 - side].next_opened)

    def transfer(self, data, side=0):
        flow = Flow(self.ends[side].open(), data, self.ends[1 - side])
        self.until(flow.pump)
        return flow.received


class Flow:
    """Writes `data` to a stream and reads it at the far end, which is a stream or the link that gets one."""

    def __init__(self, writer, data, far):
        self.writer, self.far, self.data = writer, far, data
        self.written = 0
        self.received = bytearray()

    def pump(self):
        self.written += self.writer.write(self.data[self.written : self.written + self.writer.room])
        if self.written == len(self.data):
            self.writer.end()
        if isinstance(self.far, DataLink):
            self.far = self.far.next_opened() or self.far
            return False
        self.received += self.far.read()
        return self.far.at_end

"""Debian's linphonec, with the settings of its first run. It takes port 5060 on every interface."""

import os
import subprocess
import warnings

from testbed.processes import Bench, wait_for
from testbed.softphone import write_speech
from vadmux.media.audio import read_audio
from vadmux.units import Samples


class Linphone:
    """A linphonec process, which says `speech` in each call. Make it inside a network namespace."""

    def __init__(self, bench: Bench, speech: Samples) -> None:
        self._home, self._read = bench.folder / "linphone", 0
        (self._home / ".local/share/linphone").mkdir(parents=True)
        write_speech(self._home / "speech.wav", speech, 16_000)
        # It does not register until it sees a default route. This one leads nowhere.
        wiring = """
            ip link add lan type veth peer name unused; ip addr add 192.0.2.1/24 dev lan
            ip link set lan up; ip link set unused up; ip route add default dev lan
        """
        subprocess.run(["sh", "-ec", wiring], check=True)
        home = os.environ | {"HOME": str(self._home)}
        self.process = bench.start("linphone", ["linphonec"], stdin=subprocess.PIPE, env=home, cwd=self._home)
        for line in "soundcard use files", f"play {self._home}/speech.wav", f"record {self._home}/heard.wav":
            self.command(line)

    def command(self, line: str) -> None:
        self.process.popen.stdin.write(f"{line}\n".encode())
        self.process.popen.stdin.flush()

    def expect(self, text: str) -> None:
        """Wait until it prints this, after what was last expected."""
        wait_for(lambda: text in self.process.log[self._read :], f"{text!r} from Linphone", 60)
        self._read = self.process.log.index(text, self._read) + len(text)

    def heard(self) -> Samples:
        with warnings.catch_warnings(action="ignore"):  # it leaves a wrong length in the header
            return read_audio(self._home / "heard.wav")

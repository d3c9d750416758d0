"""Debian's baresip, driven through its control socket. It binds every interface, so give it a namespace."""

import json
import socket
import wave
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from testbed.processes import HOST, Bench, free_port, in_background, wait_for
from vadmux.media.audio import read_audio, resample
from vadmux.media.wav import to_pcm
from vadmux.units import SAMPLE_RATE, Samples

_RATES = {"g711": 8000, "g722": 16000}


def write_speech(path: Path, speech: Samples, rate: int) -> None:
    """As the plain 16-bit WAV that softphones read."""
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, rate, 0, "NONE", ""))
        file.writeframes(to_pcm(resample(speech, SAMPLE_RATE, rate)))


class Softphone:
    """A baresip process, which takes `port` and the one above.

    In each call it says `speech`, and hangs up when that ends.
    """

    def __init__(
        self,
        bench: Bench,
        name: str,
        port: int,
        speech: Samples,
        codec: str = "g711",
        account: str = "",
        settings: Sequence[str] = (),
    ) -> None:
        self._folder, control_port = bench.folder / name, free_port()
        self._folder.mkdir()
        write_speech(self._folder / "speech.wav", speech, _RATES[codec])
        lines = [
            f"net_interface {HOST}",
            f"sip_listen {HOST}:{port}",
            f"ctrl_tcp_listen {HOST}:{control_port}",
            "audio_source aufile,speech.wav",
            "audio_player aubridge,none",
            "audio_alert aubridge,ringer",
            "module_path /usr/lib/baresip/modules",
            *(f"module {each}.so" for each in (codec, "aufile", "aubridge", "sndfile")),
            *(f"module_app {each}.so" for each in ("account", "menu", "ctrl_tcp")),
            *settings,
        ]
        (self._folder / "config").write_text("\n".join(lines) + "\n")
        (self._folder / "accounts").write_text((account or f"<sip:{name}@{HOST}>;regint=0") + "\n")
        self.process = bench.start(name, ["baresip", "-4", "-f", self._folder], cwd=self._folder)
        self._control = bench.enter_context(socket.socket())

        def connected() -> bool:
            assert self.process.popen.poll() is None, self.process.log
            return self._control.connect_ex((HOST, control_port)) == 0

        wait_for(connected, "baresip")
        self.events: list[dict[str, Any]] = []
        in_background(self._read_events)

    def command(self, name: str, parameters: str = "") -> None:
        text = json.dumps({"command": name, "params": parameters})
        self._control.sendall(f"{len(text)}:{text},".encode())

    def expect(self, kind: str) -> dict[str, Any]:
        """The next event of that kind. Those before it are dropped."""

        def found() -> dict[str, Any] | None:
            while self.events:
                if (event := self.events.pop(0)).get("type") == kind:
                    return event
            return None

        return wait_for(found, f"{kind} at {self._folder.name}", 60)

    def heard(self) -> Samples:
        """Since its audio last started. The file is complete once the call has ended."""
        return read_audio(max(self._folder.glob("dump-*-dec.wav")))

    def _read_events(self) -> None:
        with suppress(OSError, ValueError), self._control.makefile("rb") as stream:
            while length := b"".join(iter(lambda: stream.read(1).strip(b":"), b"")):
                self.events.append(json.loads(stream.read(int(length) + 1)[:-1]))

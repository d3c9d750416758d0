"""Compiles the kernels that nodes use by default, as the image does: python -m vadmux.node.kernels"""

from vadmux.node import call
from vadmux.node.audio.rtp import ports
from vadmux.node.audio.rtp.settings import RtpSettings
from vadmux.node.trunk import node as trunk
from vadmux.voice import VoiceSettings

if __name__ == "__main__":
    call.warm_up(VoiceSettings())
    trunk.warm_up(VoiceSettings())
    ports.warm_up(RtpSettings())

"""Compiles the kernels that nodes use by default, as the image does: python -m vadmux.node.kernels"""

from vadmux.lanes import WIDTH
from vadmux.node import call
from vadmux.node.rtp import ports
from vadmux.node.rtp.settings import RtpSettings
from vadmux.node.trunk import node as trunk
from vadmux.voice import VoiceSettings

if __name__ == "__main__":
    call.warm_up(VoiceSettings())
    for talkers in 1, 2, WIDTH:
        trunk.warm_up(VoiceSettings(), talkers)
    ports.warm_up(RtpSettings())

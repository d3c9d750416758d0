"""The speech path on a bank of channels: samples to frames, and frames to samples."""

from vadmux.voice.player import SpeechPlayer
from vadmux.voice.sender import SpeechSender
from vadmux.voice.settings import VoiceSettings

__all__ = ["SpeechPlayer", "SpeechSender", "VoiceSettings"]

"""Audio files, label files and the compressed-speech file."""

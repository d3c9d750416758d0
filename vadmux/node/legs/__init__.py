"""What can be attached to a channel: files, pipes and live audio."""

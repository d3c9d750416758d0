"""Echo control: finding what comes back of a channel's own output, and taking it out before the detector."""

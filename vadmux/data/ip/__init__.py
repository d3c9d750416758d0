"""IP packets as datagrams in the data channel: queueing by flow, header compression, and pieces."""

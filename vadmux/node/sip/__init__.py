"""A node's side of SIP: the options, the sockets, and the gateway between the user agent and the line."""

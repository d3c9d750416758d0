"""SIP (RFC 3261) with no I/O. Start at `agent`; its sockets and its gateway to the line are in `node.sip`.

From the bottom up: `fields`, `messages` and `stream` read the wire, `transactions` makes requests reliable,
`requests` routes and authenticates them, and `incoming` and `outgoing` are the dialogs of a call's legs.
`dispatcher` hands each request that arrives to its dialog, or to whoever else answers it.
`registration` registers the node with a PBX. `registrar` and `proxy` serve the phones that register with it.
"""

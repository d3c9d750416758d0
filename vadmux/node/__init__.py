"""The live nodes: clock, sockets, metrics and web console."""

"""The SIP gateway. It handles signalling only, and attaches each call's phone to a channel.

`gateway` and `process` run beside the node. The rest is the user agent, in a process of its own, since
sippy keeps global state and makes garbage enough to stop the audio clock.
"""

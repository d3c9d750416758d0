# The tools that make a TUN device and try it. They are kept out of the nodes' image.
FROM debian:12.11-slim
# Without its file capability, ping starts in a container that lacks NET_RAW, and uses an ICMP socket.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends iproute2 iputils-ping \
    && rm -rf /var/lib/apt/lists/* \
    && cp /usr/bin/ping /usr/local/bin/ping

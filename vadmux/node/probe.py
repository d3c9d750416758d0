"""The container's health check: whether the node that VADMUX_HTTP names has started, and is healthy."""

import http.client
import os
import sys

from vadmux.transport.address import parse_address

# How /readyz begins its answer until the node runs.
STARTING = "the node is starting"


def main() -> None:
    address = parse_address(os.environ.get("VADMUX_HTTP", ""), "VADMUX_HTTP").reachable()
    connection = http.client.HTTPConnection(*address, timeout=2)
    try:
        connection.request("GET", "/readyz")
        if (readiness := connection.getresponse().read().decode()).startswith(STARTING):
            sys.exit(readiness.strip())
        connection.request("GET", "/healthz")
        sys.exit(connection.getresponse().status != 200)
    except OSError as error:
        sys.exit(f"{address}: {error}")


if __name__ == "__main__":
    main()

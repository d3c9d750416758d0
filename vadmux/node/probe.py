"""The container's health check: asks /healthz of the node that VADMUX_HTTP names."""

import http.client
import os
import sys

from vadmux.transport.address import parse_address


def main() -> None:
    address = parse_address(os.environ.get("VADMUX_HTTP", ""), "VADMUX_HTTP").reachable()
    connection = http.client.HTTPConnection(*address, timeout=2)
    try:
        connection.request("GET", "/healthz")
        sys.exit(connection.getresponse().status != 200)
    except OSError as error:
        sys.exit(f"{address}: {error}")


if __name__ == "__main__":
    main()

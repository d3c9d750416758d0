"""Headless Chromium, for the tests of the console."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.support import need

_FLAGS = """--use-fake-device-for-media-stream --use-fake-ui-for-media-stream
--disable-features=WebRtcHideLocalIpsWithMdns --disable-background-networking --disable-component-update
--allow-loopback-in-peer-connection --disable-quic --disable-gpu --no-proxy-server"""
TIMEOUT_MS = 60_000
expect.set_options(timeout=TIMEOUT_MS)


@contextmanager
def chromium(*flags):
    need(shutil.which("chromium"), "chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=[*_FLAGS.split(), *flags]
        )


def has_colour(page, canvas, name):
    """Whether a canvas has a pixel in one of the page's colours, such as --lost."""
    script = """([id, name]) => {
      const canvas = document.getElementById(id);
      const hex = getComputedStyle(canvas).getPropertyValue(name);
      const wanted = hex.match(/\\w\\w/g).map((part) => parseInt(part, 16));
      const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
      return data.some((_, at) => at % 4 === 0 && wanted.every((value, part) => data[at + part] === value));
    }"""
    return page.evaluate(script, [canvas, name])

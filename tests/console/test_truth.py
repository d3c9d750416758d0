"""The console says what is so, and does what was meant once. One browser and a few nodes serve every test."""

import json
import os
import re
import signal
import sys
from contextlib import contextmanager
from types import SimpleNamespace
from urllib.parse import quote, unquote

import pytest
from playwright.sync_api import expect

from testbed.processes import HOST, Bench, fetch, free_port, wait_for
from testbed.sip_trunk import SipTrunk
from tests.console.chromium import TIMEOUT_MS, chromium, has_colour
from tests.node.test_health import connect
from vadmux.media.sample import SAMPLE_CALL

pytestmark = pytest.mark.slow
NO_FIGURE = "\N{EN DASH}"
PHONE = {"viewport": {"width": 360, "height": 800}, "has_touch": True, "is_mobile": True}
DESKTOP = {"viewport": {"width": 1280, "height": 800}}
PLACES_OF_CONTROLS = """() => [...document.querySelectorAll("button, input, select")]
  .filter((control) => control.offsetParent && !control.closest("li"))
  .map((control) => [control.id, Math.round(control.getBoundingClientRect().top + scrollY)])"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def trunk(tmp_path_factory):
    """Synthetic calls from tx to rx, which says nothing back."""
    with Bench(tmp_path_factory.mktemp("trunk")) as bench:
        plan = "--talkers", 12, "--bearers", 8
        link, rx = bench.link("--bearers", 8), bench.rx(*plan)
        tx = bench.tx(
            *plan, "--speech", SAMPLE_CALL.parent, "--erlangs", 10, "--call-s", 60, "--admit-overload"
        )
        yield SimpleNamespace(
            tx=tx.wait_until("/readyz"), link=link.wait_until("/readyz"), rx=rx.wait_until("/readyz")
        )


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with Bench(tmp_path_factory.mktemp("demo")) as bench:
        port, options = (
            free_port(),
            ["--talkers", "4", "--line-kbps", "56", "--codec", "opus", "--seconds", "900"],
        )
        command = [
            sys.executable,
            "-m",
            "vadmux",
            "demo",
            *options,
            "-o",
            bench.folder / "o.wav",
            "--http",
            port,
        ]
        yield bench.start("demo", command, port).wait_until("/readyz")


@pytest.fixture
def console(browser):
    def console(node, device=DESKTOP):
        pages.append(page := browser.new_page(**device))
        page.set_default_timeout(TIMEOUT_MS)
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(f"http://{HOST}:{node.http}/")
        expect(page.locator("#role")).not_to_be_empty()
        return page

    pages, errors = [], []
    yield console
    for page in pages:
        page.close()
    assert errors == []


def status(node):
    return json.loads(fetch(node.http, "/api/status")[1])


@contextmanager
def hung(node):
    node.popen.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        node.popen.send_signal(signal.SIGCONT)


@contextmanager
def line_set(node, **changes):
    before = {name: status(node)["line"][name] for name in changes}
    fetch(node.http, "/api/line", json.dumps(changes))
    try:
        yield
    finally:
        fetch(node.http, "/api/line", json.dumps(before))


def posts_of(page):
    posts = []
    page.on("request", lambda request: request.method == "POST" and posts.append(request.url))
    return posts


def send_file(page, name, size):
    page.set_input_files("#file", {"name": name, "mimeType": "text/plain", "buffer": bytes(size)})


def test_a_hung_node_leaves_no_live_figure_and_the_page_recovers(trunk, console):
    page = console(trunk.tx)
    expect(page.locator("#active")).to_contain_text(" of ")
    with hung(trunk.tx):
        expect(page.locator("#sync")).to_have_text(re.compile("No answer|Not connected"))
        assert set(page.locator(".tiles dd:visible, #mos, #causes").all_text_contents()) == {NO_FIGURE}
        expect(page.locator("#problem")).to_contain_text("not live")
    expect(page.locator("#sync")).to_have_text("In sync")
    expect(page.locator("#active")).to_contain_text(" of ")


def test_lost_speech_shows_at_both_ends(trunk, console):
    sender, receiver = console(trunk.tx), console(trunk.rx)
    with line_set(trunk.link, loss=0.2):
        expect(receiver.locator("#speech-lost")).to_have_text(re.compile(r"^[1-3]\d\.\d%"))
        expect(receiver.locator("#sync")).to_have_text("Losing speech")
        expect(sender.locator("#far-loss")).to_have_text(re.compile(r"^[1-3]\d\.\d%"))
        expect(sender.locator("#problem")).to_contain_text("The far end lost")
        expect(console(trunk.link).locator("#datagrams")).to_have_text(
            re.compile(r"[1-9][\d,]* dropped here")
        )
        for page, chart in (receiver, "load-chart"), (receiver, "loss-chart"), (sender, "loss-chart"):
            wait_for(lambda page=page, chart=chart: has_colour(page, chart, "--missed"), "the loss")


def test_the_tiles_and_the_chart_are_of_one_direction(trunk, console):
    page = console(trunk.rx)
    talking = page.locator(".tiles div:visible", has_text="Talking").locator("dd")
    expect(page.locator("#direction")).to_have_value("heard")
    expect(talking).to_have_text(re.compile("^[1-9]"))
    expect(page.locator("#busy")).to_be_hidden()
    page.locator("#direction").select_option("sent")
    expect(talking).to_have_text("0 of 0")
    expect(page.locator("#trunk-idle")).to_be_visible()


def test_it_says_listening_only_to_a_talker_who_is_played(trunk, demo, console):
    page = console(trunk.tx)
    page.locator("#transport").select_option("socket")
    page.get_by_role("button", name="Listen").click()
    expect(page.locator("#voice-state")).to_contain_text("No speech of talker 0 has arrived")
    page = console(demo)
    page.locator("#transport").select_option("socket")
    page.get_by_role("button", name="Listen").click()
    page.get_by_label("Talker", exact=True).fill("2")
    expect(page.locator("#voice-state")).to_contain_text("Listening to talker 2")


def test_a_double_tap_ends_one_call(trunk, console):
    page = console(trunk.tx, PHONE)
    expect(page.locator("#calls li").nth(2)).to_be_attached()
    posts, row = posts_of(page), page.locator("#calls li").first
    row.scroll_into_view_if_needed()
    box = row.get_by_role("button").bounding_box()
    for _ in range(2):
        page.touchscreen.tap(box["x"] + 10, box["y"] + 10)
        # Long enough for the call to have left the node's list.
        page.wait_for_timeout(600)
    assert len(posts) == 1


def test_a_second_enter_sends_no_second_message(trunk, console):
    page = console(trunk.tx)
    posts = posts_of(page)
    page.fill("#message", "only once")
    with hung(trunk.tx):
        page.keyboard.press("Enter")
        page.keyboard.press("Enter")
    expect(page.locator("#sent li", has_text="only once").first).to_contain_text("delivered")
    assert len(posts) == 1


@pytest.mark.parametrize("device", [DESKTOP, PHONE], ids=["desktop", "phone"])
def test_no_control_moves_as_hints_come_and_go(trunk, console, device):
    page = console(trunk.tx, device)
    expect(page.locator("#active")).to_contain_text(" of ")
    places = page.evaluate(PLACES_OF_CONTROLS)
    page.locator("#transport").select_option("socket")
    page.get_by_role("button", name="Listen").click()
    page.fill("#message", "x" * 2001)
    page.keyboard.press("Enter")
    expect(page.locator("#send-state")).to_contain_text("at most 2,000 bytes")
    assert page.evaluate(PLACES_OF_CONTROLS) == places
    send_file(page, "a row", 10)
    with hung(trunk.link):
        expect(page.locator("#problem")).to_contain_text("Waiting for")
        assert page.evaluate(PLACES_OF_CONTROLS) == places
    trunk.tx.wait_until("/readyz")


@pytest.mark.parametrize("canceller", ["sent", "received"])
def test_a_cancel_is_a_cancel_at_both_ends(trunk, console, canceller):
    pages = {"sent": console(trunk.tx), "received": console(trunk.rx)}
    send_file(pages["sent"], name := f"cancelled as {canceller}", 1_000_000)
    rows = {end: page.locator(f"#{end} li", has_text=name) for end, page in pages.items()}
    expect(rows["received"]).to_be_visible()
    rows[canceller].get_by_role("button").click()
    for end, row in rows.items():
        expect(row.locator("small")).to_have_text(
            re.compile("cancelled$" if end == canceller else "cancelled at the far end")
        )


def test_a_late_cancel_does_not_hide_that_the_file_arrived(trunk, console):
    sender, receiver = console(trunk.tx), console(trunk.rx)
    with line_set(trunk.link, delay_ms=500):
        number = json.loads(fetch(trunk.tx.http, "/api/send?name=late", b"here")[1])["number"]
        wait_for(
            lambda: [each for each in status(trunk.rx)["post"]["received"] if each["name"] == "late"], "it"
        )
        assert fetch(trunk.tx.http, f"/api/sent/{number}/cancel", b"")[0] != 200
        expect(receiver.locator("#received li", has_text="late")).to_contain_text("arrived intact")
        expect(sender.locator("#sent li", has_text="late")).to_contain_text("delivered")


def test_an_error_is_in_plain_words_loses_no_text_and_goes_away(trunk, console):
    page = console(trunk.tx)
    page.route("**/api/send*", lambda route: route.abort())
    page.fill("#message", "keep me")
    page.keyboard.press("Enter")
    expect(page.locator("#send-state")).to_contain_text("the node did not answer")
    expect(page.locator("#message")).to_have_value("keep me")
    expect(page.locator("#send-state")).to_be_empty()


def test_a_name_with_joiners_is_kept(trunk, console):
    page, name = console(trunk.rx), "نامه\u200cها 👩\u200d💻.txt"  # noqa: RUF001
    fetch(trunk.tx.http, f"/api/send?name={quote(name)}", b"x")
    expect(link := page.locator("#received a[href]", has_text="نامه")).to_have_text(name)
    assert unquote(page.request.get(link.get_attribute("href")).headers["content-disposition"]).endswith(name)


def test_raising_the_talk_share_from_one_percent_acts_at_once(demo, console):
    def seconds():
        """By the node's own clock, so that a busy machine does no harm."""
        return demo.metric("tick_lateness_seconds_count", node="tx") / 100

    page = console(demo)
    share = page.get_by_label("Share of the time that each talks")
    share.fill("1")
    # By then the talkers are in pauses of about 100 s.
    later = seconds() + 8
    wait_for(lambda: seconds() > later, "the pauses")
    share.fill("99")
    deadline = seconds() + 10
    while status(demo)["call"]["trunk"]["active_talkers"] < 4:
        assert seconds() < deadline
        page.wait_for_timeout(100)
    share.fill("40")


def test_the_page_explains_itself(demo, console):
    page = console(demo)
    expect(page.locator("#who")).to_have_text(re.compile(r"Talking now: talkers? \d.*synthetic", re.S))
    expect(page.get_by_text("test data of the demo's own")).to_be_visible()
    expect(page.get_by_text("Freeze-out is speech that")).to_be_visible()
    for tile in page.locator(".tiles div:visible").all():
        expect(tile.locator("small")).to_have_text(re.compile("now|last|since"))


def test_format_3_shows_its_line_and_a_circuit_that_narrows(demo, console):
    page = console(demo)
    expect(page.locator("#talker-rates li").first).to_have_text(re.compile(r"\d kbps"))
    for part in "speech", "data", "overhead":
        expect(page.locator(f"#{part}-kbps")).to_have_text(re.compile("^[1-9]"))
    assert "bearer" not in page.inner_text("body").lower()
    expect(page.locator("#rate-shown")).to_have_text("56 kbps")
    with line_set(demo, line_kbps=56):
        for _ in range(5):
            page.get_by_label("Rate of the circuit").press("ArrowLeft")
        wait_for(lambda: status(demo)["line"]["line_kbps"] == 28, "the new rate")
        expect(page.locator("#problem")).to_contain_text("The circuit has narrowed")
        expect(page.get_by_text("Narrowed by")).to_be_visible()
        wait_for(lambda: demo.metric("wire_narrowed", node="tx"), "the metric")


def test_a_stopped_node_leaves_no_live_figure(bench, console):
    page = console(node := bench.rx().wait_until("/metrics"))
    expect(page.locator("#sync-losses")).to_have_text("0")
    node.stop()
    expect(page.locator("#sync")).to_have_text("Not connected")
    assert set(page.locator(".tiles dd:visible").all_text_contents()) == {NO_FIGURE}


def test_bit_errors_show_as_the_cause_of_a_lower_score(trunk, console):
    page = console(trunk.rx)
    with line_set(trunk.link, ber=0.003):
        expect(page.locator("#problem")).to_contain_text("bit errors")
        expect(page.locator("#causes")).to_contain_text(re.compile(r"1 bit in \d\d\d was wrong"))
        expect(page.locator("#mos")).to_have_text(re.compile(r"^MOS ([123]\.\d|4\.[012])"))
        expect(page.locator("#sync")).not_to_have_class(re.compile("good"))


def test_heavy_freezeout_does_not_look_well(trunk, console):
    page = console(trunk.tx)
    fetch(trunk.tx.http, "/api/load", '{"activity": 0.99, "erlangs": 200}')
    try:
        expect(page.locator("#problem")).to_contain_text("frozen out")
        expect(page.locator("#causes")).to_contain_text("frozen out")
        expect(page.locator("#sync")).to_have_text("Losing speech")
    finally:
        fetch(trunk.tx.http, "/api/load", '{"activity": 0.4, "erlangs": 10}')


def test_its_words_fit_the_case(trunk, demo, console):
    page = console(trunk.tx)
    expect(page.locator("#who")).to_contain_text("synthetic")
    assert "Free channels" not in page.inner_text("#who")
    expect(page.locator("#far-loss + small")).to_have_text("last 20 s")
    page = console(trunk.rx)
    page.locator("#direction").select_option("sent")
    expect(page.locator("#who")).to_have_text("Talking now: nobody.")
    page = console(demo)
    expect(page.locator("#far-loss + small")).to_have_text("last 2 s")
    with line_set(demo, ber=0.001):
        expect(page.locator("#problem")).to_contain_text("bit errors")
        expect(page.locator("#far-loss")).to_have_text(NO_FIGURE)


def test_a_serial_line_of_frames_shows_no_loss_that_it_cannot_know(bench, console):
    ends = os.openpty()
    for end in ends:
        bench.callback(os.close, end)
    page = console(
        bench.vadmux("tx", "--link", f"serial:{os.ttyname(ends[1])}?baud=115200").wait_until("/healthz")
    )
    expect(page.locator("#sync-losses")).to_have_text("0")
    assert not page.is_visible("#far-loss") and not page.is_visible("#datagrams")


def test_a_drain_and_what_fails_meanwhile_are_all_shown(bench, console, monkeypatch):
    monkeypatch.setenv("BREAKERS", str(bench.folder))
    plan = "--talkers", 2, "--line-kbps", 200, "--codec", "tests.console.breakable:BreakableCodec"
    calls = "--speech", SAMPLE_CALL.parent, "--erlangs", 20, "--call-s", 3000, "--admit-overload"
    bench.link_port = bench.rx_port
    rx, tx = bench.rx(*plan), bench.tx(*plan, *calls, "--policy", "tests.console.breakable:BreakablePolicy")
    page = console(tx.wait_until("/readyz"), PHONE)
    state, problem = page.locator("#sync"), page.locator("#problem")
    expect(page.locator("#calls li").first).to_be_attached()
    places = page.evaluate(PLACES_OF_CONTROLS)
    fetch(tx.http, "/api/drain", "")
    expect(state).to_have_text("Draining")
    expect(problem).to_contain_text("10 min")
    for name in "codec", "policy":
        (bench.folder / name).touch()
    expect(state).to_have_text("Failing")
    expect(problem).to_contain_text(re.compile("The codec is failing.*draining.*policy is now fifo"))
    expect(page.locator("#stopped")).to_contain_text("it broke")
    assert page.evaluate(PLACES_OF_CONTROLS) == places
    rx.kill()
    expect(state).to_have_text("No sync")
    expect(problem).to_contain_text(re.compile("^Waiting for.*draining"))


def test_a_node_that_can_place_no_call_does_not_look_well(bench, console):
    trunk = SipTrunk(bench)
    tx, rx = trunk.start(0), trunk.start(1)
    trunk.wait_ready()
    connect(trunk.phone(0), trunk.phone(1))
    fetch(rx.http, "/api/drain", "")
    expect(console(tx).locator("#problem")).to_contain_text("The far node takes no calls")

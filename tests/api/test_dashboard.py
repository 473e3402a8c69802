"""The dashboard as an operator uses it, in headless Chromium."""

import http.client
import ssl
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from playwright.sync_api import expect

from ryu_vnf_app.cluster.operations import MemberOperations
from ryu_vnf_app.controller.journal import Journal
from ryu_vnf_app.model import status
from tests.api.fake import TOKEN, flow, serving


def titles(page):
    return page.locator("#flows b")


def test_replies_count_toward_a_flow_s_rate_and_its_rank(page, controller, url):
    controller.flow_list = [flow("a", "upload", 2), flow("b", "download", 0.096, reply_mbps=8)]
    page.goto(url)
    expect(titles(page)).to_have_text(["download", "upload"])
    expect(page.locator("#flows li").first).to_contain_text("8.1 Mbit/s")


def test_a_flow_that_bypasses_a_function_or_ends_in_one_is_marked(page, controller, url):
    controller.flow_list = [
        flow("a", "open", 9, chain=["fw", "ids"], skipped=["fw"], reason="it skips fw"),
        flow("b", "shut", blocked_by="fw-a", rate=1),
    ]
    page.goto(url)
    expect(page.locator("#flows .tag")).to_have_text(["bypassing", "blocked"])
    expect(page.locator("#flows s")).to_have_text("fw")
    expect(page.locator("#walk")).to_contain_text("it skips fw")


def test_a_controller_that_hangs_does_not_stay_green_however_often_one_clicks(page, controller, url):
    controller.flow_list, controller.alarm_list = [flow("a")], []
    page.clock.install()
    page.goto(url)
    expect(page.locator("#state.good")).to_have_text("in sync")
    page.route("**/dashboard/view*", lambda _: None)  # never answered
    for _ in range(4):
        page.locator("#flows button").click()
        page.clock.run_for(10_000)
    expect(page.locator("#state.bad")).to_have_text("no answer from the controller")
    assert int(page.locator("#age").inner_text().split()[-3]) >= 29


def test_the_filter_knows_addresses_and_prefixes(page, controller, url):
    controller.flow_list = [
        flow("a", "one", 4, addresses=["10.0.0.1", "fd00::1", "10.0.0.3"]),
        flow("b", "twelve", 3, src="10.0.0.12"),
        flow("c", "routed", 2, src="10.0.1.5", dst="192.0.2.7", dst_router="10.0.1.1"),
        flow("d", "clients", 1, src="172.16.0.0/24", dst="10.0.1.9"),
    ]
    page.goto(url)
    for word, found in {
        "10.0.0.1": ["one"],
        "10.0.0.0/28": ["one", "twelve"],
        "FD00:0::1": ["one"],
        "192.0.2.7": ["routed"],
        "172.16.0.77": ["clients"],
        "198.51.100.1": ["routed"],
        "10.0.0.": ["one", "twelve"],
    }.items():
        page.fill("#search", word)
        expect(titles(page)).to_have_text(found)


def test_the_map_keeps_to_the_chosen_flow_and_says_what_became_of_it(page, controller, url):
    controller.flow_list = [flow("a", "first"), flow("b", "second", 1)]
    page.goto(url)
    expect(page.locator("#walk")).to_contain_text("over s1 \u203a s2 \u203a s3")
    page.fill("#search", "second")
    expect(page.locator("#walk p")).to_have_text(
        "first 10.0.0.1 \u2192 10.0.0.3 (chosen earlier, and not in the list)"
    )
    del controller.flow_list[0]
    expect(page.locator("#walk")).to_contain_text("The chosen flow has ended")
    assert page.evaluate("networkMap.cy.elements('.hop').length") == 0


def test_rows_stay_where_they_are_under_the_pointer(page, controller, url):
    controller.flow_list = [flow("a", "first", 3), flow("b", "second", 2)]
    page.goto(url)
    titles(page).last.hover()
    controller.flow_list = [flow("c", "third", 9), flow("b", "second", 5)]
    expect(titles(page)).to_have_text(["first", "second", "third"])
    expect(page.locator("#flows li").first).to_contain_text("off the list")
    page.locator("h1").hover()
    expect(titles(page)).to_have_text(["third", "second"])


def test_a_long_name_leaves_its_tag_in_sight_and_a_dead_switch_s_alarm_comes_first(page, controller, url):
    controller.flow_list = [flow("a", "very " * 50, state="dropped", routes=[])]
    kinds = "dropped", "link-down", "switch-down"
    controller.alarm_list = [status.Alarm(kind=each, subject="", message=each, since=1e9) for each in kinds]
    page.goto(url)
    expect(page.locator("#flows .tag")).to_be_in_viewport(ratio=1)
    expect(page.locator("#alarms .bad")).to_have_text(list(kinds[::-1]))


def test_in_a_narrow_window_the_wheel_scrolls_the_page_past_the_map(page, url):
    page.set_viewport_size({"width": 500, "height": 700})
    page.goto(url)
    expect(page.locator("#walk")).to_be_visible()
    zoom = page.evaluate("networkMap.cy.zoom()")
    page.locator("#map").hover()
    page.mouse.wheel(0, 300)
    expect(page.locator("h1")).not_to_be_in_viewport()
    assert page.evaluate("networkMap.cy.zoom()") == zoom


def test_the_list_of_flows_is_one_stop_for_the_tab_key(page, controller, url):
    controller.flow_list = [flow(f"f{number}", f"p{number}", 300 - number) for number in range(200)]
    page.goto(url)
    expect(titles(page)).to_have_count(200)
    page.focus("#search")
    for key in ("Tab", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#walk b")).to_have_text("p1")
    page.keyboard.press("Tab")
    expect(page.locator("#flows :focus")).to_have_count(0)


def test_a_standby_s_page_names_the_leader_and_fills_when_it_takes_over(page, controller):
    class Leader:
        url = "http://192.0.2.11:8780"

        def __str__(self):
            return self.url

    member = MemberOperations(SimpleNamespace(leader=Leader()), Journal(), "ryu", lambda: None)
    with serving(member) as url:
        page.goto(url)
        expect(page.locator("#state")).to_contain_text(f"a standby, and the leader is {Leader.url}")
        expect(page.locator("#no-nodes")).to_be_hidden()
        member.leading = controller
        expect(titles(page)).to_have_text(["mail", "web"])


@contextmanager
def tls_proxy(folder, url):
    """Serves the API under /vnf/, and keeps the Host header."""

    class Relay(BaseHTTPRequestHandler):
        def do_GET(self):
            connection = http.client.HTTPConnection(url.removeprefix("http://"))
            connection.request("GET", self.path.removeprefix("/vnf"), headers=dict(self.headers))
            answer = connection.getresponse()
            self.send_response(answer.status if self.path.startswith("/vnf/") else 404)
            self.send_header("Content-Type", answer.getheader("Content-Type"))
            self.end_headers()
            self.wfile.write(answer.read())
            connection.close()

    key, certificate = folder / "proxy.key", folder / "proxy.crt"
    words = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=proxy"
    subprocess.run([*words.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    with ThreadingHTTPServer(("127.0.0.1", 0), Relay) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"https://127.0.0.1:{server.server_port}/vnf/"
        finally:
            server.shutdown()


def test_it_works_behind_a_tls_proxy_and_under_a_path(page, controller, tmp_path):
    with serving(controller, TOKEN) as url, tls_proxy(tmp_path, url) as outside:
        page.goto(outside)
        page.fill("#token", TOKEN)
        page.get_by_role("button", name="Connect").click()
        expect(titles(page)).to_have_text(["mail", "web"])

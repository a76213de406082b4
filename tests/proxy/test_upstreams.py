"""The pool: keep-alive, retries, balancing, health, DNS and TLS."""

import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.proxy.rig import CHUNKED, CLOSE, Service
from tests.support.ports import free_port
from tests.support.upstreams import ScriptedUpstream
from tests.support.waiting import wait_until
from tests.support.wire import answer_bytes

# Names resolve by a file that the test rewrites, as it may not touch the machine's resolver.
WITH_OWN_NAMES = """
import pathlib, socket
real = socket.getaddrinfo
def getaddrinfo(host, *args, **options):
    if host != "service.test":
        return real(host, *args, **options)
    addresses = pathlib.Path({file!r}).read_text().split()
    if not addresses:
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
    return [entry for address in addresses for entry in real(address, *args, **options)]
socket.getaddrinfo = getaddrinfo
from gateway.cli.main import main
main()
"""


def public(url, **upstream):
    return {
        "upstreams": {"service": {"url": url, **upstream}},
        "routes": [{"path": "/**", "upstream": "service", "public": True}],
    }


def named(name, **options):
    service = Service(**options)
    service.answer_with(answer_bytes(name))
    return service


def test_one_connection_serves_many_clients(rig):
    for _ in range(5):
        rig.get()
    assert len({request.wire for request in rig.service.requests}) == 1


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_an_upstream_that_closes_idle_connections_causes_no_502(start_node, method):
    def close_on_a_late_request(wire):
        """The worst case: it has decided to close, and the close is not yet on the wire."""
        idle_since = time.monotonic()
        while wire.read_request() and time.monotonic() - idle_since < 1:
            wire.send(answer_bytes(b"ok"))
            idle_since = time.monotonic()

    with ScriptedUpstream(close_on_a_late_request) as upstream:
        node = start_node(public(upstream.url))
        for pause in (0, 0, 1.02, 0):
            time.sleep(pause)
            assert node.request(method, "/x", body="").status == 200


@pytest.mark.parametrize(
    ("method", "headers", "sends"),
    [
        ("POST", {}, 1),
        ("PATCH", {}, 1),
        ("PUT", {"X-HTTP-Method-Override": "POST"}, 1),
        ("PUT", {}, 2),
        ("GET", {}, 2),
    ],
)
def test_only_an_idempotent_request_is_sent_again(rig, method, headers, sends):
    rig.get()
    rig.service.answer_with(b"", then=CLOSE)
    answer = rig.request(method, headers=headers, body="data")
    assert answer.outcome == (502, "UPSTREAM_UNAVAILABLE")
    assert [request.body for request in rig.service.requests[1:]] == [b"data"] * sends


def test_a_streamed_body_is_not_sent_again(rig):
    rig.get()
    rig.service.answer_with(b"", then=CLOSE)
    assert rig.request("PUT", body="x" * 2_000_000).status == 502
    assert len(rig.service.requests) == 2


def test_an_unreachable_upstream_is_a_502_until_it_is_back(start_node):
    service = Service()
    node = start_node(public(service.url))
    assert node.get("/x").outcome == (502, "UPSTREAM_UNAVAILABLE")
    assert node.metric("gateway_upstream_healthy") == 0
    assert "connection refused" in node.log
    with service:
        assert node.get("/x").status == 200
        assert node.metric("gateway_upstream_healthy") == 1


def test_servers_take_turns_and_a_dead_one_is_passed_over(start_node):
    with named("a") as first, named("b") as second:
        node = start_node(public([first.url, second.url]))
        assert sorted(node.get("/x").text for _ in range(4)) == ["a", "a", "b", "b"]
        second.stop()
        wait_until(lambda: node.metric("gateway_upstream_connections") == 1)
        assert [node.request("POST", "/x", body="1").text for _ in range(4)] == ["a"] * 4
        assert node.metric("gateway_upstream_healthy", server=second.url) == 0
        second.start()
        wait_until(lambda: node.get("/x").text == "b", "its return", interval=0.1)


def test_a_failed_health_check_takes_a_server_out(start_node):
    well = threading.Event()

    def ailing(wire, request):
        assert request.header("Host") == "virtual.test"
        is_well = well.is_set() or request.target != "/healthz"
        wire.send(answer_bytes(b"b", "200 OK" if is_well else "503 Unwell"))

    with named("a") as first, Service() as second:
        second.handler = ailing
        health = {"path": "/healthz", "interval": "100ms", "timeout": "10s"}
        node = start_node(
            public([first.url, second.url], health=health, headers={"Host": "virtual.test"})
        )
        node.wait_for_log("/healthz answered 503")
        assert {node.get("/x").text for _ in range(4)} == {"a"}
        well.set()
        wait_until(lambda: node.metric("gateway_upstream_healthy") == 2)
        assert {node.get("/x").text for _ in range(4)} == {"a", "b"}


def test_the_head_of_a_stream_shows_that_a_server_is_back(start_node):
    service = Service()
    service.answer_with(CHUNKED)
    node = start_node(public(service.url))
    assert node.get("/x").status == 502
    with service, node.connect() as client:
        client.send_request("GET", "/x")
        assert client.read_answer_head().status == 200
        assert node.metric("gateway_upstream_healthy") == 1


def test_a_name_that_moves_is_followed(start_node, tmp_path):
    names, port = tmp_path / "addresses", free_port()
    names.write_text("")
    launcher = (sys.executable, "-c", WITH_OWN_NAMES.format(file=str(names)))
    with named("old", port=port), named("new", host="127.0.0.2", port=port):
        node = start_node(public(f"http://service.test:{port}", dns_ttl="200ms"), launcher=launcher)
        assert node.get("/x").status == 502
        names.write_text("127.0.0.3 127.0.0.1")  # Nothing listens on the first.
        assert node.get("/x").text == "old"
        names.write_text("127.0.0.2")
        wait_until(lambda: node.get("/x").text == "new", "the new address")


def test_requests_queue_for_max_connections(start_node):
    def slowly(wire, request):
        time.sleep(0.02)
        wire.send(answer_bytes(b"ok"))

    with Service() as service:
        service.handler = slowly
        node = start_node(public(service.url, max_connections=2, connect_timeout="30s"))
        with ThreadPoolExecutor(10) as pool:
            assert set(pool.map(lambda _: node.get("/x").status, range(30))) == {200}
        assert service.connections <= 2


def test_headers_and_host_for_the_upstream(start_node):
    with Service() as service:
        config = public(f"{service.url}/base/", headers={"X-Key": "ours"}, preserve_host=True)
        node = start_node(config)
        token = node.new_token()
        leaks = {"Referer": f"/?t={token}", "X-Request-Id": token}
        node.get("/x", headers={"Host": "api.test", "x_key": "theirs", **leaks})
        assert node.request("TRACE", "/x").outcome == (400, "BAD_REQUEST")
    [request] = service.requests
    assert (request.target, request.header("Host")) == ("/base/x", "api.test")
    assert (request.header("X-Key"), request.header("x_key")) == ("ours", None)
    assert token.encode() not in request.head

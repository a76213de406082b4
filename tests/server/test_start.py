"""Starting: what is announced, and what is said when it cannot be done."""

import os
import socket
import subprocess

import pytest

from tests.server.running import records
from tests.support.nodes import GATEWAY, Node, catch_all
from tests.support.ports import free_port
from tests.support.processes import Server
from tests.support.stores import Backend, PostgresServer
from tests.support.waiting import wait_until
from tests.support.wire import fetch

CONFIG = catch_all("http://127.0.0.1:9")


def refusal_of(config, backend=None):
    """The exit status and the last line of a node that will not start."""
    node = Node(CONFIG | config, backend)
    try:
        status = node.start(wait=False).wait()
        assert "Traceback" not in node.log
        assert PostgresServer.password not in node.log
        return status, node.log.partition("Error: ")[2]
    finally:
        node.close()


def test_flags_alone_are_enough_and_the_log_names_the_ports(echo):
    flags = ["--upstream", echo.url, "--listen", "127.0.0.1:0", "--data-dir", "state"]
    flags += ["--admin-listen", "off", "--metrics-listen", "127.0.0.1:0"]
    with Server([*GATEWAY, "serve", *flags]) as server:
        [started] = wait_until(lambda: records(server, "Gateway started"))
        port, metrics_port = (int(started[name].split(":")[1]) for name in ("listen", "metrics"))
        assert fetch(port, "/").outcome == (401, "TOKEN_MISSING")
        assert fetch(metrics_port, "/healthz").status == 200
        assert "admin" not in started
        assert {path.name for path in server.directory.iterdir()} == {"state", "output.log"}
        assert server.stop() == 0


def test_one_worker_is_one_process_with_all_the_files_it_may_have(start_node):
    node = start_node(CONFIG, launcher=["sh", "-c", 'ulimit -Sn 256 && exec "$@"', "sh", *GATEWAY])
    assert not records(node, "Worker started")
    assert node.metric("process_max_fds") > 256


def test_a_bad_config_is_named():
    status, message = refusal_of({"lisen": "127.0.0.1:1"})
    assert status == 2
    assert "lisen" in message


def test_a_missing_ca_file_stops_the_start():
    jwt = {"issuer": "i", "audience": "a", "jwks_url": "https://127.0.0.1:9/", "ca_file": "no.pem"}
    status, message = refusal_of({"auth": {"jwt": jwt}})
    assert status == 2
    assert "auth.jwt.ca_file: cannot read" in message


def test_a_bad_address_in_an_option_is_not_blamed_on_the_config():
    done = subprocess.run([*GATEWAY, "serve", "--listen", "x"], capture_output=True, text=True)
    assert done.returncode == 2
    assert "'--listen'" in done.stderr
    assert "write an address as" in done.stderr


@pytest.mark.parametrize("key", ["listen", "admin.listen", "metrics.listen"])
def test_a_taken_port_is_named(key):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        address = f"127.0.0.1:{holder.getsockname()[1]}"
        section = key.removesuffix(".listen")
        status, message = refusal_of({section: {"listen": address} if section != key else address})
    assert status == 1
    assert message.startswith(f"Cannot listen on {address} ({key}): the port is already in use")


def test_the_port_of_a_gateway_with_workers_is_not_shared(start_node, shared_backend):
    first = start_node(CONFIG | {"workers": 2}, shared_backend)
    _, message = refusal_of({"workers": 2, "listen": f"127.0.0.1:{first.port}"}, shared_backend)
    assert "already in use" in message


def test_an_unusable_data_dir_is_named(tmp_path):
    (tmp_path / "file").touch()
    status, message = refusal_of({"data_dir": str(tmp_path / "file" / "data")})
    assert status == 1
    assert message.startswith(f"Cannot write to data_dir {tmp_path}/file/data: Not a directory")


def test_a_wrong_database_is_named(postgres, redis_server):
    empty = postgres.new_database(migrated=False)
    for url, workers, cause in [
        (empty.replace("postgresql://", "mysql://"), 1, "postgresql://"),
        (empty.replace(postgres.password, "not-the-password"), 1, "password"),
        (postgres.url_of("absent"), 1, "absent"),
        (empty, 1, "gateway migrate"),
        (empty, 2, "gateway migrate"),
    ]:
        status, message = refusal_of({"workers": workers}, Backend(url, redis_server.url))
        assert status in (1, 2)
        assert cause in message
        assert "not-the-password" not in message
        assert message.count("\n") <= 3


def test_it_starts_without_its_stores_and_is_ready_once_it_has_tenants():
    redis_port = free_port()
    with PostgresServer() as postgres:
        node = Node(CONFIG, Backend(postgres.new_database(), f"redis://127.0.0.1:{redis_port}"))
        postgres.stop()
        try:
            node.start(wait=False).wait_for_log("Gateway started")
            assert fetch(node.metrics_port, "/healthz").status == 200
            assert fetch(node.metrics_port, "/readyz").status == 503
            assert f"127.0.0.1:{postgres.port}" in records(node, "Starting without")[0]["message"]
            node.wait_for_log(f"127.0.0.1:{redis_port}")
            postgres.start()
            node.wait_ready()
            postgres.stop()
            assert node.admin("GET", "/tenants").status == 503
            assert node.is_ready()
            assert postgres.password not in node.log
        finally:
            node.close()


def test_auto_workers_follow_the_cores_that_the_process_may_use(start_node, shared_backend):
    cpus = sorted(os.sched_getaffinity(0))[:1]
    node = start_node(CONFIG | {"workers": "auto"}, shared_backend, cpus=cpus)
    assert records(node, "Gateway started")[0]["workers"] == 1

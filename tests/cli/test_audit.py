"""`gateway audit ...`, as an operator runs it."""

import csv
import json
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.audit.trail import Trail, add_to, days_ago, ids_of, record, request, requests
from tests.support.nodes import GATEWAY, Node, catch_all
from tests.support.processes import Server


def idle_node(backend=None):
    return Node(catch_all("http://127.0.0.1:9") | {"audit": {"archive": "archive"}}, backend)


@pytest.fixture
def node(backend):
    """Never started: the commands work on the stores."""
    made = idle_node(backend)
    yield made
    made.close()


@pytest.fixture
def embedded_node():
    made = idle_node()
    yield made
    made.close()


def test_two_nodes_archive_at_once_and_the_rows_stay_readable(node):
    node.cli("tenant", "create", "acme")
    ids = add_to(node, [row for day in range(130, 85, -1) for row in requests(3, days_ago(day))])
    with ThreadPoolExecutor() as pool:
        outcomes = list(pool.map(lambda _: node.cli_json("audit", "archive"), range(2)))
    assert sum(outcome["rows"] for outcome in outcomes) == 120

    listed = node.cli_json("audit", "list", "--tenant", "acme", "--limit", 500)
    assert ids_of(listed) == ids[::-1]
    assert node.cli_json("audit", "archive", "--before", "now")["rows"] == 15
    node.cli("audit", "export", "-o", "all.csv")
    with (node.directory / "all.csv").open(newline="") as exported:
        assert ids_of(csv.DictReader(exported)) == ids
    assert node.cli_json("audit", "verify") == {"files": 45, "rows": 135, "problems": []}


def test_a_damaged_archive_is_named_and_spoils_no_earlier_export(embedded_node):
    node = embedded_node
    ids = add_to(node, [request(days_ago(day)) for day in (94, 93, 92)])
    node.cli("audit", "archive")
    node.cli("audit", "export", "-o", "rows.jsonl")
    _, changed, missing = sorted(node.directory.rglob("*.jsonl.gz"))
    changed.write_bytes(b"other")
    missing.unlink()

    verified = node.cli("audit", "verify", check=False)
    first, second, _ = verified.stdout.splitlines()
    assert verified.returncode == 1
    assert (first[:8], first.endswith(changed.name)) == ("changed:", True)
    assert (second[:8], second.endswith(missing.name)) == ("missing:", True)

    failed = node.cli("audit", "export", "-o", "rows.jsonl", check=False)
    assert (failed.returncode, changed.name in failed.stderr) == (1, True)
    [export] = node.directory.glob("rows.*")
    assert ids_of(map(json.loads, export.read_text().splitlines())) == ids


def test_the_table_shows_what_a_client_sent_as_text(embedded_node):
    add_to(embedded_node, [request(path="/\x1b[2J\u202eevil", status=404), request()])
    table = embedded_node.cli("audit", "list", "--status", "4xx", "--since", "1h").stdout
    _, row = table.splitlines()
    assert row.endswith(r"/\x1b[2J\u202eevil")


def test_drain_without_a_config_does_not_empty_a_spool_into_a_new_database(embedded_node, tmp_path):
    spool = Trail(embedded_node.config_file).spool()
    record(spool, requests(3))
    spool.close()
    command = [*GATEWAY, "audit", "drain", embedded_node.data_dir]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, "with -c" in done.stderr) == (2, True)
    assert embedded_node.cli_json("audit", "drain", embedded_node.data_dir)["rows"] == 3


def test_events_name_the_actor(embedded_node):
    embedded_node.cli("tenant", "create", "acme")
    [event] = embedded_node.cli_json("audit", "events", "--event", "tenant_created")
    assert (event["tenant"], event["actor"][:4]) == ("acme", "cli:")


@pytest.mark.parametrize(
    ("arguments", "status", "named"),
    [
        (["list", "--tenant", "acne"], 1, "acne"),
        (["list", "--status", "good"], 2, "--status"),
        (["export", "--since", "03/04/2026"], 2, "ambiguous"),
        (["archive", "--before", "soon"], 2, "--before"),
        (["drain", "nowhere"], 2, "nowhere is not a folder"),
    ],
)
def test_a_mistake_is_named(embedded_node, arguments, status, named):
    done = embedded_node.cli("audit", *arguments, check=False)
    assert (done.returncode, done.stdout) == (status, "")
    assert named in done.stderr


def test_tail_shows_each_new_row_once_even_out_of_order(node):
    earlier = add_to(node, requests(5, time.time() - 10))
    command = [*GATEWAY, "audit", "tail", "-n", 2, "--status", 200, "--json"]
    with Server([*command, "-c", node.config_file]) as tail:
        tail.wait_for_log(earlier[-1])
        [new, _] = add_to(node, [request(), request(status=404)])
        tail.wait_for_log(new)
        [slow] = add_to(node, [request(time.time() - 45)])
        tail.wait_for_log(slow)
        tail.signal(signal.SIGINT)
        assert tail.wait() == 0
        assert ids_of(map(json.loads, tail.log.splitlines())) == [*earlier[-2:], new, slow]

"""How fast a node fills its spool at full load with the database down, and how fast it drains."""

import re
import subprocess
import time

from tests.support.programs import program
from tests.support.stores import query
from tests.support.waiting import wait_until


def measure_backlog(soak, seconds):
    """Gives the rows of the backlog, and rows a second for filling and for draining it."""
    node, url = soak.nodes[0], soak.backend.database

    def rows():
        return query(url, "SELECT sum(ok) FROM audit_usage WHERE token_id = '*'")[0][0]

    soak.wait_for_delivery()
    before = rows()
    soak.postgres.stop()
    key = f"X-API-Key: {soak.population.good[0].secret}"
    load = [program("wrk"), "-t1", "-c64", f"-d{seconds}s", "-H", key, node.url]
    report = subprocess.run(load, capture_output=True, text=True, check=True).stdout
    assert "Non-2xx" not in report, report
    answered = int(re.search(r"([0-9]+) requests in", report)[1])
    soak.postgres.start()
    began = time.monotonic()
    wait_until(lambda: rows() - before >= answered, "the backlog", 10 * seconds + 30, 0.25)
    return answered, answered / seconds, answered / (time.monotonic() - began)

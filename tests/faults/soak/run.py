"""Sets the stage, runs clients and faults together, and hands the record to the checks."""

import asyncio
import contextlib
import random
import time
from dataclasses import dataclass, field

from tests.faults.probes import NO_LIMITS, PASSED, wait_for
from tests.faults.soak import checks, clients
from tests.faults.soak.faults import Faults, workers_of
from tests.faults.soak.record import Record
from tests.support.nodes import Node, catch_all
from tests.support.ports import free_port
from tests.support.stores import Backend, PostgresServer, RedisServer, query
from tests.support.waiting import wait_until


@dataclass(frozen=True)
class Plan:
    seed: int
    faults: int
    requests: int
    """It goes on until there have been at least this many, and that many faults."""
    clients: int
    pause: float
    """Between one client's requests."""
    longest_fault: float


@dataclass
class Soak(contextlib.ExitStack):
    plan: Plan
    say: object = lambda text: None
    record: Record = field(default_factory=Record)
    memory: list = field(default_factory=list)
    """After each fault, the private bytes of the larger of the two workers that never restart."""

    def __post_init__(self):
        super().__init__()

    async def set_up(self):
        port = free_port()
        loop = asyncio.get_running_loop()
        self.callback((await loop.create_server(clients.Upstream, "127.0.0.1", port)).close)
        self.postgres = self.enter_context(PostgresServer())
        self.redis = self.enter_context(RedisServer())
        self.backend = Backend(self.postgres.new_database(), self.redis.url)
        config = catch_all(f"http://127.0.0.1:{port}") | NO_LIMITS | {"workers": 2}
        self.nodes = [self.enter_context(Node(config, self.backend)) for _ in range(2)]
        self.population = clients.Population(self.nodes[0], self._chance("clients"))

    async def run(self):
        """Gives the violations, by check."""
        record, population = self.record, self.population
        jobs = [clients.watch_redis(self.redis.port, record)]
        for number, node in enumerate(self.nodes):
            jobs.append(clients.keep_revoking(node, population, self._chance(f"operator {number}")))
            jobs += [
                clients.call_api(node.port, population, record, self.plan.pause)
                for _ in range(self.plan.clients // 2)
            ]
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job) for job in jobs]
            await asyncio.to_thread(self._inject_faults)
            for task in tasks:
                task.cancel()
        return await asyncio.to_thread(self._judge)

    def wait_for_delivery(self):
        def delivered():
            return not any(node.metric("gateway_audit_lag_seconds") for node in self.nodes)

        wait_until(delivered, "the spools to empty", timeout=120, interval=0.25)

    def _chance(self, purpose):
        return random.Random(f"{self.plan.seed} {purpose}")

    def _inject_faults(self):
        plan, record, chance = self.plan, self.record, self._chance("faults")
        faults = Faults(self.postgres, self.redis, self.nodes, record, chance)
        time.sleep(1)
        for fault in faults.schedule():
            with fault():
                time.sleep(chance.uniform(0.2, 1) * plan.longest_fault)
            record.faults.append(fault.__name__)
            self.say(f"{len(record.faults):3} {fault.__name__}: {len(record.exchanges):,} answers")
            time.sleep(chance.uniform(0.2, 1) * plan.longest_fault)
            usage = [worker.memory_info() for worker in workers_of(self.nodes[0])]
            self.memory.append(max(each.rss - each.shared for each in usage))
            if len(record.faults) >= plan.faults and len(record.exchanges) >= plan.requests:
                break
        time.sleep(clients.RECOVERY + 1.5)

    def _judge(self):
        for node in self.nodes:
            for credential in self.population.good:
                wait_for(node, credential.secret, PASSED)
        # Lag does not cover a dead worker's rows before another adopts them, so ask again.
        deadline = time.monotonic() + 15
        while True:
            self.wait_for_delivery()
            violations = checks.judge(self.record, *self._stored())
            if "one_row_each" not in violations or time.monotonic() > deadline:
                break
        if crashes := [node.log for node in self.nodes if "Traceback" in node.log]:
            violations["no_traceback"] = [log[log.index("Traceback") :][:3000] for log in crashes]
        return violations

    def _stored(self):
        """One statement, so that the rows and the usage figures are of the same moment."""
        found = query(
            self.backend.database,
            "SELECT replace(request_id::text, '-', ''), status FROM audit_rows UNION ALL "
            "SELECT NULL, coalesce(sum(ok), 0)::bigint FROM audit_usage WHERE token_id = '*'",
        )
        [counted] = [number for request_id, number in found if request_id is None]
        return [(text.encode(), status) for text, status in found if text], counted

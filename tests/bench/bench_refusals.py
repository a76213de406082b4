"""What unwanted requests cost."""

from concurrent.futures import ThreadPoolExecutor
from statistics import median

from tests.bench.load import Load
from tests.bench.rig import Rig, calls_of, cpu_ratios, median_of, new_tokens
from tests.bench.scenarios import scenario
from tests.support.waiting import wait_until


@scenario("refusals")
def refusals(run):
    """The CPU of each kind of refusal, over that of a forwarded request."""
    with Rig() as rig:
        routes = [
            {"path": "/api/**", "upstream": "service"},
            {"path": "/secret", "upstream": "service", "scopes": "admin:write"},
        ]
        node = rig.gateway({"routes": routes, "auth": {"failures": "off"}})
        spent = [node.new_token("tenant-0", rate="1/day") for _ in range(50)]
        assert all(node.get("/api", token=token).status == 200 for token in spent)
        loads = {
            "forwarded": Load(rig.calls),
            "no route": Load([("/nowhere", token) for token in rig.tokens], statuses=(404,)),
            "no token": Load([("/api", "")], statuses=(401,)),
            "bad checksum": Load(
                [("/api", f"{t[:-8]}00000000") for t in rig.tokens], statuses=(401,)
            ),
            "missing scope": Load([("/secret", token) for token in rig.tokens], statuses=(403,)),
            "empty bucket": Load([("/api", token) for token in spent], statuses=(429,)),
        }
        contenders = {name: (node, load) for name, load in loads.items()}
        turns = rig.turn_about(contenders, run.rounds, 1)
    forwarded = turns.pop("forwarded")
    run.report("forwarded: CPU with Redis", median_of(forwarded, "cpu"), "µs")
    for name, own in turns.items():
        run.report(name, median(cpu_ratios(own, forwarded)), "times", at_most=1)


@scenario("flood")
def flood(run):
    """Forged tokens with good checksums, none sent twice: alone, and beside good tokens."""
    counting = {"shared_preload_libraries": "pg_stat_statements"}
    with Rig(postgres_settings=counting) as rig, ThreadPoolExecutor() as threads:
        node = rig.gateway()
        rig.ask(node, "CREATE EXTENSION pg_stat_statements")
        good = Load(rig.calls, connections=32)
        # The gateway makes each wait for a shared look-up, so a real flood takes many connections.
        forgeries = calls_of(new_tokens(50_000 * (run.seconds + 1)))
        forged = Load(forgeries, connections=1000, statuses=(401, 429))
        rig.warm(node, good)

        def token_queries():
            sql = "SELECT coalesce(sum(calls), 0) FROM pg_stat_statements WHERE query ~ $1"
            return int(rig.ask(node, sql, r"\mFROM tokens\M")[0][0])

        good_alone = rig.turn(node, good, run.seconds)
        before = token_queries()
        assert before, "the look-ups of the good tokens were not counted"
        forged_alone = rig.turn(node, forged, run.seconds)
        queries = token_queries() - before

        def blocked():
            return node.metric("gateway_requests_total", code="TOO_MANY_FAILURES")

        blocked_earlier = blocked() + forged.connections  # Those still waiting from the last turn.
        flooding = threads.submit(forged.run, node, run.seconds + 2)
        wait_until(lambda: flooding.done() or blocked() > blocked_earlier, interval=0.2)
        assert not flooding.done(), f"the flood ended before it was under way: {flooding.result()}"
        good_beside = good.check(good.run(node, run.seconds))
        forged_beside = forged.check(flooding.result())

    run.report("forged alone: requests a second", forged_alone.totals.per_second)
    run.report("forged alone: CPU with Redis", forged_alone.cpu, "µs", at_most=good_alone.cpu)
    run.report("forged alone: PostgreSQL CPU, audit included", forged_alone.postgres, "µs")
    run.report("forged alone: token queries a second", queries / forged_alone.totals.seconds)
    per_hundred = 100 * queries / forged_alone.totals.answers
    run.report("forged alone: token queries for 100 requests", per_hundred, at_most=10)
    run.report("good alone: requests a second", good_alone.totals.per_second)
    run.report("good alone: p99", good_alone.totals.p99_ms, "ms")
    run.report("together: forged requests a second", forged_beside.per_second)
    run.report("together: good p99", good_beside.p99_ms, "ms")
    # What the flood leaves of the core, less a tenth for noise.
    flood_share = forged_beside.per_second * forged_alone.own / 1e6
    fair = 0.9 * (1 - flood_share) * good_alone.totals.per_second
    run.report("together: good requests a second", good_beside.per_second, at_least=fair)

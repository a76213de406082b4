"""What unwanted requests cost."""

from concurrent.futures import ThreadPoolExecutor
from statistics import median

from tests.bench.load import Load
from tests.bench.rig import Rig, calls_of, cpu_ratios, median_of, new_tokens
from tests.bench.scenarios import scenario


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
            "no route": Load([("/nowhere", token) for token in rig.tokens], status=404),
            "no token": Load([("/api", "")], status=401),
            "bad checksum": Load([("/api", f"{t[:-8]}00000000") for t in rig.tokens], status=401),
            "missing scope": Load([("/secret", token) for token in rig.tokens], status=403),
            "empty bucket": Load([("/api", token) for token in spent], status=429),
        }
        contenders = {name: (node, load) for name, load in loads.items()}
        turns = rig.turn_about(contenders, run.rounds, 1)
    forwarded = turns.pop("forwarded")
    run.report("forwarded: CPU with Redis", median_of(forwarded, "cpu"), "µs")
    for name, own in turns.items():
        run.report(name, median(cpu_ratios(own, forwarded)), "times", at_most=1)


def _get_blocked(node):
    """The first forged tokens get 401, and the rest 429. A run must have one status throughout."""
    with node.connect() as client:
        statuses = (client.get(path, token=t).status for path, t in calls_of(new_tokens(1000)))
        assert 429 in statuses


@scenario("flood")
def flood(run):
    """Forged tokens with good checksums, none sent twice: alone, and beside good tokens."""
    counting = {"shared_preload_libraries": "pg_stat_statements"}
    with Rig(postgres_settings=counting) as rig, ThreadPoolExecutor() as threads:
        node = rig.gateway()
        rig.ask(node, "CREATE EXTENSION pg_stat_statements")
        good = Load(rig.calls, connections=32)
        forged = Load(calls_of(new_tokens(100_000 * run.seconds)), connections=32, status=429)
        rig.warm(node, good)
        _get_blocked(node)

        def token_queries():
            sql = "SELECT coalesce(sum(calls), 0) FROM pg_stat_statements WHERE query ~ $1"
            return int(rig.ask(node, sql, r"\mFROM tokens\M")[0][0])

        good_alone = rig.turn(node, good, run.seconds)
        before = token_queries()
        assert before, "the look-ups of the good tokens were not counted"
        forged_alone = rig.turn(node, forged, run.seconds)
        queries = token_queries() - before

        # Long enough to cover the good load, which is quicker to start.
        flooding = threads.submit(forged.run, node, run.seconds + 2)
        refused_before = node.metric("gateway_requests_total", code="TOO_MANY_FAILURES")
        while node.metric("gateway_requests_total", code="TOO_MANY_FAILURES") == refused_before:
            assert not flooding.done(), flooding.result()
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

"""Whether cost stays flat as routes and tokens grow."""

from statistics import median

from tests.bench.load import Load
from tests.bench.rig import MANY_PATHS, Rig, calls_of, cpu_ratios, median_of, new_tokens
from tests.bench.scenarios import scenario
from tests.bench.usage import MB, peak_resident_bytes


def _compare_sizes(run, rig, contenders):
    turns = rig.turn_about(contenders, run.rounds, run.seconds)
    for name, own in turns.items():
        run.report(f"{name}: CPU with Redis", median_of(own, "cpu"), "µs")
    few, many = turns.values()
    ratios = cpu_ratios(many, few)
    run.report("CPU ratio, many over few", median(ratios), "times", at_most=1.1, rounds=ratios)
    for name, (node, _) in contenders.items():
        run.report(f"{name}: worker memory", peak_resident_bytes(node) / MB, "MB", at_most=120)


@scenario("routes")
def routes(run):
    """1,000 routes against 10, with requests spread over all of them and no path remembered."""
    with Rig() as rig:
        contenders = {
            f"{count:,} routes": (
                rig.gateway(routes=count),
                Load(calls_of(rig.tokens, count, MANY_PATHS)),
            )
            for count in (10, 1000)
        }
        _compare_sizes(run, rig, contenders)


@scenario("cached-tokens")
def cached_tokens(run):
    """100,000 cached tokens against 1,000, all in use, and the worker's memory."""
    with Rig() as rig:
        contenders = {
            f"{len(secrets):,} tokens": (rig.gateway(tokens=secrets), Load(calls_of(secrets)))
            for secrets in (rig.tokens, new_tokens(100_000))
        }
        _compare_sizes(run, rig, contenders)

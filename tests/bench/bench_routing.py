"""The cost of finding a route, and of loading a large config."""

import time
from itertools import count as numbers
from math import inf

from tests.bench.scenarios import scenario

PATHS = {
    "plain path": "/v1/acme/service5/items/{}",
    "template": "/v1/acme/service5/{}.json",
    "escaped path": "/v1/acme/service5/items/a%20{}",
    "path with %2F": "/v1/acme/service5/items/a%2Fb",
    "no route": "/v2/nothing",
    "hostile 2 KiB path": "/v1/" + "a;b%2Fc%3Bd\\e%5C;f/" * 100,
}


@scenario("routing")
def routing(run):
    """CPU time to resolve a new path among 10 and 1,000 routes, and to load them."""
    from tests.config.written import route_table

    tables = {}
    for count in (10, 1000):
        routes = ["/v1/{tenant}/**", "/v1/{tenant}/service5/{id}.json"]
        routes += [f"/v1/{{tenant}}/service{number}/items/{{id}}" for number in range(count - 2)]
        started = time.process_time()
        tables[count] = route_table(*routes)
        run.report(f"load {count:,} routes", (time.process_time() - started) * 1000, "ms")
    hosts = [{"host": f"h{number}.test", "path": f"/{{p{number}}}/**"} for number in range(1000)]
    started = time.process_time()
    route_table(*hosts)
    run.report("load 1,000 hosts of one upstream", (time.process_time() - started) * 1000, "ms")
    for label, path in PATHS.items():
        calls = 10 if len(path) > 100 else 500
        costs = dict.fromkeys(tables, inf)
        unseen = map(path.format, numbers())
        # Turn about, so that a busy moment on the machine cannot favour one table.
        for count in list(tables) * 40:
            resolve, paths = tables[count].resolve, [next(unseen) for _ in range(calls)]
            started = time.process_time()
            for each in paths:
                resolve("GET", "api.example.com", each)
            costs[count] = min(costs[count], (time.process_time() - started) / calls * 1e6)
        run.report(f"{label}, 1,000 routes", costs[1000], "µs")
        if label == "plain path":
            run.report("the same over 10 routes", costs[1000] / costs[10], "times", at_most=1.1)

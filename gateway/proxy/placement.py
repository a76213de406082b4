"""Places a request: finds its routes, and notes on the call what they ask of it."""

from gateway.core.errors import Refusal
from gateway.core.queries import method_overrides
from gateway.core.routes import RouteTable, Routing
from gateway.proxy.call import Call


def find_routing(call: Call, routes: RouteTable) -> Routing | Refusal:
    noted = call.noted
    if call.query:
        call.overrides += method_overrides(call.query)
    if call.method == "OPTIONS" and "access-control-request-method" in noted:
        # A preflight belongs to the route of the request that it announces.
        method = noted["access-control-request-method"].decode("latin-1")
        routing = routes.resolve(method, call.host, call.path)
        # Another proxy sends it on without a token, where an override would make it a real call.
        is_harmless = call.is_ours_to_forward or not call.overrides
        has_cors = not isinstance(routing, Refusal) and routing.match.route.cors
        if "origin" in noted and has_cors and is_harmless:
            call.preflight = True
            return routing
    return routes.resolve(call.method, call.host, call.path, call.overrides, call.websocket)


def note_routing(call: Call, routing: Routing) -> int:
    """Of several routes that a path may reach, the strictest setting holds. Gives the cost."""
    call.routing = routing
    route = routing.match.route
    if not routing.others:
        if not route.public:
            call.guarded = (routing.match,)
        if route.max_body is not None:
            call.max_body = route.max_body
        return route.cost
    matches = (routing.match, *routing.others)
    call.guarded = tuple(match for match in matches if not match.route.public)
    sizes = [match.route.max_body for match in matches]
    call.max_body = min((size for size in sizes if size is not None), default=None)
    return max(match.route.cost for match in matches)

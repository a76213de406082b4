"""From the routes as written to the rules that the route table is built from."""

from collections.abc import Collection, Mapping

from gateway.config.documents import Place
from gateway.config.problems import Findings, suggestion
from gateway.config.route_settings import EVERY_METHOD, RouteSettings
from gateway.config.settings import Settings
from gateway.core.patterns import ANY_HOST, parse_host, parse_path
from gateway.core.rules import Route, Rule
from gateway.core.scopes import NO_NEEDS, UPGRADE, ScopePolicy, policy_by_method, same_for_all

_COMMON_METHODS = (
    *("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT", "QUERY"),
    *("PROPFIND", "PROPPATCH", "MKCOL", "COPY", "MOVE", "LOCK", "UNLOCK", "REPORT", "SEARCH"),
    *("PURGE", "LINK", "UNLINK", "MERGE", "NOTIFY", "SUBSCRIBE", "UNSUBSCRIBE", "MKCALENDAR"),
    *("ACL", "BIND", "REBIND", "UNBIND", "CHECKOUT", "MKACTIVITY", "M-SEARCH", "SOURCE"),
)
_NEEDS_A_TOKEN = ("scopes", "query_token", "openapi")


def compile_route(written: RouteSettings, settings: Settings) -> Rule:
    upstream = settings.upstreams.get(written.upstream)
    route = Route(
        name=written.name or written.path,
        upstream=written.upstream,
        public=written.public,
        flag=written.flag,
        cost=written.cost,
        max_body=written.max_body,
        query_token=written.query_token,
        csv_errors=written.errors == "csv",
        observe=frozenset(written.observe),
        rate=written.rate,
        cors=written.cors.compile() if written.cors else None,
    )
    return Rule(
        route=route,
        path=parse_path(written.path),
        scopes=_scope_policy(written, settings),
        host=parse_host(written.host) if written.host else ANY_HOST,
        methods=frozenset(written.methods) if written.methods else None,
        strip=len(parse_path(written.strip_prefix or "/").segments),
        lenient=upstream is None or upstream.paths == "lenient",
    )


def _scope_policy(written: RouteSettings, settings: Settings) -> ScopePolicy:
    if written.public:
        return same_for_all(NO_NEEDS)
    mapped = {method: frozenset(scopes) for method, scopes in (written.scopes or {}).items()}
    if EVERY_METHOD in mapped:
        return same_for_all((mapped[EVERY_METHOD],))
    defaults = settings.default_scopes
    return policy_by_method(mapped, frozenset(defaults.read), frozenset(defaults.write))


def check_route(written: RouteSettings, rule: Rule, place: Place, findings: Findings) -> None:
    """Keys that are each valid, but make no sense together."""
    if written.strip_prefix:
        shape, rest = parse_path(written.strip_prefix).shape
        if rest or shape != rule.path.shape[0][: len(shape)]:
            findings.error(
                (*place, "strip_prefix"), "must be the first whole segments of the route's path"
            )
    for key in _NEEDS_A_TOKEN:
        if written.public and getattr(written, key):
            findings.error((*place, key), "a public route asks for no token, so this cannot apply")
    if written.public and written.flag and "tenant" not in rule.path.names + rule.host.names:
        findings.error((*place, "flag"), "a public route needs {tenant} to tell whose flag it is")
    if written.rate and not written.public and not findings.is_faulty(*place, "public"):
        findings.error(
            (*place, "rate"), "only a public route has a rate; use `cost` or the token's own rate"
        )
    # A misspelt method in a scope map would leave the real one with the default scopes.
    mapped = [method for method in written.scopes or () if method not in (EVERY_METHOD, UPGRADE)]
    for key, methods in (("methods", written.methods or ()), ("scopes", mapped)):
        for method in methods:
            if method not in _COMMON_METHODS:
                nearest = suggestion(method, _COMMON_METHODS + (UPGRADE,) * (key == "scopes"))
                findings.error((*place, key), f"unknown method {findings.quoted(method)}{nearest}")


def check_scopes_exist(
    used: Mapping[Place, Collection[str]], declared: Collection[str], findings: Findings
) -> None:
    for place, scopes in used.items():
        for scope in scopes:
            if scope not in declared:
                nearest = suggestion(scope, declared)
                findings.error(
                    place,
                    f"the scope {findings.quoted(scope)} is not declared in `scopes`{nearest}",
                )

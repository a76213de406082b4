"""The way from a file to a `Config`: parse, fill in, validate, compile, compare."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from gateway.config.consistency import check_consistency
from gateway.config.documents import Document, Place, UnreadableError, parse_yaml, read_text
from gateway.config.problems import ConfigError, Findings, Problem, printable, suggestion
from gateway.config.route_settings import EVERY_METHOD, RouteSettings
from gateway.config.routing import check_route, check_scopes_exist, compile_route
from gateway.config.settings import Config, Settings
from gateway.config.substitution import substitute
from gateway.config.urls import passwords_in
from gateway.config.validation import salvage
from gateway.core.routes import RouteTable
from gateway.core.rules import Rule
from gateway.core.scopes import BUILT_IN_SCOPES

DEFAULT_FILE = Path("gateway.yaml")
MAX_FILE_SIZE = 4 * 1024 * 1024
MAX_VALUES = 500_000

_CREDENTIAL_WORDS = ("auth", "cookie", "credential", "key", "pass", "secret", "signature", "token")


def load_config(
    path: Path | None,
    *,
    upstream: str | None = None,
    need_routes: bool = True,
    overrides: Mapping[str, str] | None = None,
) -> Config:
    """Read `path`, else GATEWAY_CONFIG, else ./gateway.yaml.

    `upstream` gives one catch-all route where there is no file, or one without routes.
    `overrides` replaces values by their dotted keys.
    """
    if path is None and os.environ.get("GATEWAY_CONFIG"):
        path = Path(os.environ["GATEWAY_CONFIG"])
    if path is None and os.path.lexists(DEFAULT_FILE):
        path = DEFAULT_FILE
    if path is None and upstream is None and need_routes:
        advice = (
            "there is no such file. Write one with `gateway init`, name one with --config, "
            "or run `gateway serve --upstream URL`"
        )
        raise ConfigError([Problem(str(DEFAULT_FILE), None, "", advice)])
    source = None if path is None else path.absolute()
    findings, given = _read(path)
    for dotted, value in (overrides or {}).items():
        _override(given, dotted.split("."), value)
    if upstream is not None:
        _add_catch_all(given, upstream, findings)
    for key in ("upstreams", "routes"):
        if need_routes and not given.get(key):
            findings.error((key,), "at least one is required")
    return _build(given, source, findings)


def _read(path: Path | None) -> tuple[Findings, dict[str, Any]]:
    if path is None:
        return Findings("command line", None, Path.cwd()), {}
    name = printable(str(path))
    try:
        document = parse_yaml(read_text(path, MAX_FILE_SIZE, allow_pipe=True), MAX_VALUES)
        written = _top_level(document)
    except UnreadableError as error:
        problem = Problem(name, error.line, "", printable(str(error)))
        raise ConfigError([problem], [path.absolute()]) from None
    findings = Findings(name, document.root, path.absolute().parent)
    findings.files[path.absolute()] = None
    for key, first, line in document.repeats:
        message = f"the key {findings.quoted(key)} is repeated; it is first on line {first}"
        findings.errors.append(Problem(name, line, "", message))
    return findings, {key: substitute(value, findings, (key,)) for key, value in written.items()}


def _top_level(document: Document) -> dict[str, Any]:
    if document.root is None:
        return {}
    if not isinstance(document.root, dict):
        raise UnreadableError("expected keys such as `upstreams:` and `routes:`", 1)
    # `x-` keys hold anchors, as in Compose files, and editors put `$schema` in JSON.
    return {
        key: value
        for key, value in document.root.items()
        if not key.startswith("x-") and key != "$schema"
    }


def _override(given: dict[str, Any], keys: list[str], value: str) -> None:
    for key in keys[:-1]:
        given[key] = given.get(key) or {}
        if not isinstance(given[key], dict):
            return
        given = given[key]
    given[keys[-1]] = value


def _add_catch_all(given: dict[str, Any], url: str, findings: Findings) -> None:
    if given.get("routes") or given.get("upstreams"):
        findings.error(("routes",), "this file has routes of its own, so leave out --upstream")
    else:
        given["upstreams"] = {"default": {"url": url}}
        given["routes"] = [{"path": "/**", "upstream": "default"}]


def _build(given: dict[str, Any], source: Path | None, findings: Findings) -> Config:
    # Names count as declared even where their values are bad, or one error would become many.
    upstream_names, scope_names = _names(given.get("upstreams")), _names(given.get("scopes"))
    listed = given.pop("routes") if isinstance(given.get("routes"), list) else []
    settings = salvage(Settings, given, findings)
    if settings is None:
        raise findings.failure()
    check_consistency(settings, findings)
    routes = {
        index: route
        for index, written in enumerate(listed)
        if (route := salvage(RouteSettings, written, findings, ("routes", index)))
    }
    for index, route in routes.items():
        if upstream_names and route.upstream not in upstream_names:
            findings.error(
                ("routes", index, "upstream"),
                f"{findings.quoted(route.upstream)} is not declared in `upstreams`"
                + suggestion(route.upstream, upstream_names),
            )
    scopes = {**BUILT_IN_SCOPES, **dict.fromkeys(scope_names, "")}
    scopes |= {
        name: text or BUILT_IN_SCOPES.get(name, "") for name, text in settings.scopes.items()
    }
    rules = _compile_routes(routes, settings, scopes, findings)
    check_scopes_exist(dict(_scopes_used(routes, settings)), scopes, findings)
    findings.files |= dict.fromkeys(path for _, path in certificate_files(settings))
    if findings.errors:
        raise findings.failure()
    table = RouteTable(rules)
    audit = settings.audit
    if audit.archive is None and settings.database is None:
        audit = audit.model_copy(update={"archive": settings.data_dir / "archive"})
    return Config.model_construct(
        **dict(settings) | {"routes": tuple(routes.values()), "scopes": scopes, "audit": audit},
        route_table=table,
        source=source,
        warnings=tuple(map(str, findings.warnings)),
        watched_files=tuple(findings.files),
        secrets=_secrets(settings, findings),
    )


def _compile_routes(
    routes: Mapping[int, RouteSettings],
    settings: Settings,
    scopes: dict[str, str],
    findings: Findings,
) -> dict[Rule, Place]:
    rules: dict[Rule, Place] = {}
    for index, written in routes.items():
        place = ("routes", index)
        rule = compile_route(written, settings)
        check_route(written, rule, place, findings)
        rules[rule] = place
    return rules


def _names(section: object) -> list[str]:
    listed = section if isinstance(section, dict | list) else ()
    return [name for name in listed if isinstance(name, str)]


def _scopes_used(
    routes: Mapping[int, RouteSettings], settings: Settings
) -> Iterator[tuple[Place, tuple[str, ...]]]:
    for kind, scopes in settings.default_scopes:
        yield ("default_scopes", kind), scopes
    for index, route in routes.items():
        for method, scopes in (route.scopes or {}).items():
            yield ("routes", index, "scopes", *([] if method == EVERY_METHOD else [method])), scopes


def certificate_files(settings: Settings) -> Iterator[tuple[Place, Path]]:
    for place, tls in ((("tls",), settings.tls), (("admin", "tls"), settings.admin.tls)):
        if tls:
            yield (*place, "cert"), tls.cert
            yield (*place, "key"), tls.key
    for name, upstream in settings.upstreams.items():
        if upstream.ca_file:
            yield ("upstreams", name, "ca_file"), upstream.ca_file


def _secrets(settings: Settings, findings: Findings) -> tuple[str, ...]:
    admin, jwt = settings.admin, settings.auth.jwt
    texts = [
        admin.token,
        admin.oidc and admin.oidc.client_secret,
        settings.verify and settings.verify.hmac_secret,
        jwt and jwt.secret,
        settings.audit.s3.secret_access_key,
        settings.sentry.dsn,
    ]
    for url in (settings.database, settings.redis, settings.sentry.dsn):
        texts += passwords_in(url or "")
    for upstream in settings.upstreams.values():
        for name, value in upstream.headers.items():
            filled = [text for text in findings.substitutions if text in value]
            if filled or any(word in name.lower() for word in _CREDENTIAL_WORDS):
                texts += value, value.rpartition(" ")[2], *filled
    texts += [
        text for text, origin in findings.substitutions.items() if origin.startswith("${file:")
    ]
    return tuple(dict.fromkeys(text for text in texts if isinstance(text, str) and text))

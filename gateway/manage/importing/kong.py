"""Kong's declarative config: each key-auth credential becomes a token of its consumer."""

import re
from collections.abc import Iterator
from typing import Any

from gateway.config.documents import Items
from gateway.core.tokens import SLUG_PATTERN
from gateway.manage.importing.entries import Source, UnusableFileError

Entity = dict[str, Any]

_KEYS = "keyauth_credentials"
_OTHER_CREDENTIALS = (
    "basicauth_credentials",
    "hmacauth_credentials",
    "jwt_secrets",
    "oauth2_credentials",
)
_WINDOWS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400}


def is_kong(document: object) -> bool:
    marks = {"_format_version", "consumers", _KEYS}
    return isinstance(document, dict) and not marks.isdisjoint(document)


def read_kong(document: Entity, tenant: str | None) -> Source:
    """With a `tenant`, consumers become its owners; without, each is the tenant of its name."""
    source = Source()
    consumers = [consumer for _, consumer in _entities(document, "consumers")]
    named = {
        str(consumer[key]): number
        # The last wins, so one consumer's custom_id never takes the keys of another's username.
        for key in ("custom_id", "username", "id")
        for number, consumer in enumerate(consumers)
        if consumer.get(key)
    }
    keys = [list(_entities(consumer, _KEYS)) for consumer in consumers]
    plugins = [[plugin for _, plugin in _entities(each, "plugins")] for each in consumers]
    for place, key in _entities(document, _KEYS):
        keys[_consumer_of(key, named, place)].append((place, key))
    for place, plugin in _entities(document, "plugins"):
        if plugin.get("consumer"):
            plugins[_consumer_of(plugin, named, place)].append(plugin)
        elif plugin.get("name") != "key-auth":
            source.warn(f"The plugin {plugin.get('name')} is not one consumer's, and was left out.")
    if document.get("services") or document.get("routes"):
        source.warn("Services, routes and their plugins belong in the config, and were left out.")
    if document.get("consumer_groups") or any(each.get("groups") for each in consumers):
        source.warn("Consumer groups and their plugins were left out.")
    names: set[str] = set()
    for consumer, own_keys, own_plugins in zip(consumers, keys, plugins, strict=True):
        name = str(consumer.get("username") or consumer.get("custom_id") or consumer.get("id"))
        if own_keys:
            _claim(name, tenant, names)
        shared = {"tenant": tenant or name, "owner": name} | _limits(own_plugins, name, source)
        for kind in (*_OTHER_CREDENTIALS, "acls"):
            if consumer.get(kind) or document.get(kind):
                source.warn(f"Only key-auth credentials are imported; {kind} were left out.")
        for number, (place, key) in enumerate(own_keys, start=1):
            own = {"name": name if number == 1 else f"{name} ({number})"} | _key_fields(key, place)
            source.add(place, shared | own)
    return source


def _claim(name: str, tenant: str | None, taken: set[str]) -> None:
    """Kong tells Acme from acme. As one tenant, each would reach the other's data."""
    kind, ours = ("owner", name) if tenant else ("tenant", name.lower())
    if not tenant and not re.fullmatch(SLUG_PATTERN, ours):
        raise UnusableFileError(
            [f"The consumer {name!r} cannot be a tenant's slug. Name a tenant with --tenant."]
        )
    if ours in taken:
        raise UnusableFileError([f"Two consumers would become the {kind} {ours!r}. Rename one."])
    taken.add(ours)


def _entities(parent: Entity, kind: str) -> Iterator[tuple[str, Entity]]:
    listed = parent.get(kind) or []
    if not isinstance(listed, list) or not all(isinstance(each, dict) for each in listed):
        raise UnusableFileError([f"{kind} must be a list of mappings."])
    for number, entity in enumerate(listed):
        if isinstance(listed, Items):
            yield f"line {listed.lines[number]}", entity
        else:
            yield f"{kind}[{number}] of {parent.get('username', 'the file')}", entity


def _consumer_of(entity: Entity, named: dict[str, int], place: str) -> int:
    reference = entity.get("consumer")
    if isinstance(reference, dict):
        reference = reference.get("id") or reference.get("username")
    if str(reference) not in named:
        raise UnusableFileError([f"{place}: its consumer is not in the file."])
    return named[str(reference)]


def _key_fields(key: Entity, place: str) -> dict[str, object]:
    if str(key.get("key")).startswith(("${{", "{vault://")):
        raise UnusableFileError([f"{place}: the key is a reference; render the file first."])
    fields = {"token": key.get("key"), "created_at": key.get("created_at")}
    if str(key.get("ttl") or "0") != "0":
        fields["expires_at"] = f"{key['ttl']}s"
    return {name: value for name, value in fields.items() if value is not None}


def _limits(plugins: list[Entity], consumer: str, source: Source) -> dict[str, object]:
    fields: dict[str, object] = {}
    for plugin in plugins:
        if str(plugin.get("enabled")).lower() == "false":
            continue
        kind, config = plugin.get("name"), plugin.get("config")
        config = dict(config) if isinstance(config, dict) else {}
        if plugin.get("route") or plugin.get("service"):
            source.warn(
                f"The plugin {kind} of {consumer} is for one route or service, and was left out."
            )
        elif kind == "ip-restriction":
            if config.get("deny") or config.get("blacklist"):
                raise UnusableFileError(
                    [f"{consumer}: a token has no deny list; rewrite ip-restriction with allow."]
                )
            fields["allow_ips"] = config.get("allow") or config.get("whitelist") or []
        elif kind == "rate-limiting":
            fields |= _rate_and_quota(config, consumer, source)
        elif kind == "request-termination" and not config.get("trigger"):
            fields["status"] = "revoked"
        else:
            source.warn(f"The plugin {kind} of {consumer} has no counterpart, and was left out.")
    return fields


def _rate_and_quota(config: Entity, consumer: str, source: Source) -> dict[str, object]:
    """Kong has a counter for each window; a token has one rate and one quota."""
    windows = [window for window in (*_WINDOWS, "month", "year") if config.get(window)]
    rate = next((window for window in windows if window in _WINDOWS), None)
    quota = next((each for each in ("month", "day") if each in windows and each != rate), None)
    for window in windows:
        if window not in (rate, quota):
            source.warn(f"The limit by {window} of {consumer} was left out.")
    chosen = {"rate": rate, "quota": quota}
    return {name: f"{config[window]}/{window}" for name, window in chosen.items() if window}

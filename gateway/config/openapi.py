"""What routing needs from a Swagger 2.0 or OpenAPI 3.x description."""

import re
from pathlib import Path
from typing import NamedTuple

from gateway.config.references import DescriptionError, Located, References

_METHODS = ("get", "put", "post", "delete", "options", "head", "patch", "trace", "query")
_SCOPE = re.compile(r"[\x21\x23-\x2b\x2d-\x5b\x5d-\x7e]{1,128}")
_PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
_GREEDY_END = re.compile(r"/\{([^{}]+)\+\}$")

Security = tuple[frozenset[str], ...]
"""An operation's alternatives. One that names no scope is an empty set."""


class Description(NamedTuple):
    paths: dict[str, dict[str, Security]]
    scopes: dict[str, str]
    faults: list[str]
    """What was wrong with single paths, which are left out."""


def read_description(file: Path, references: References) -> Description:
    root = references.members(references.root(file), "the description")
    version = root.get("openapi") or root.get("swagger")
    if version is None or not re.match(r"[23](\.|$)", str(version.value)):
        raise DescriptionError(f"{file} is not a Swagger 2.0 or OpenAPI 3.x description")
    description = Description({}, _declared_scopes(root, references), [])
    everywhere = _security(root.get("security"), references, (frozenset(),))
    for path, item in references.members(root.get("paths"), "paths").items():
        if path.startswith("x-"):
            continue
        try:
            description.paths[path] = _operations(item, references, everywhere)
        except DescriptionError as error:
            description.faults.append(f"{path}: {error}")
    if not description.paths and not description.faults:
        raise DescriptionError(f"{file} has no paths")
    for operations in description.paths.values():
        for security in operations.values():
            for scope in sorted(frozenset().union(*security)):
                description.scopes.setdefault(scope, "")
    return description


def as_route_path(path: str) -> str:
    """A description's path in the syntax of routes."""
    # Some descriptions tell operations apart by a query or a fragment, which routes do not see.
    path = re.split("[?#]", path, maxsplit=1)[0]
    greedy = _GREEDY_END.search(path) is not None
    path = _PLACEHOLDER.sub(lambda name: f"{{{_plain_name(name[1])}}}", path)
    path = path.replace("*", "%2A").replace("/:", "/%3A")
    return f"{path}/**" if greedy else path


def _plain_name(name: str) -> str:
    return re.sub(r"^[.-]|[^A-Za-z0-9_.-]", "_", name.strip("+*"))


def _operations(item: Located, references: References, everywhere: Security) -> dict[str, Security]:
    members = references.members(item, "a path")
    operations = {key: value for key, value in members.items() if key.lower() in _METHODS}
    operations |= references.members(members.get("additionalOperations"), "additionalOperations")
    return {
        method.upper(): _security(
            references.members(operation, method).get("security"), references, everywhere
        )
        for method, operation in operations.items()
    }


def _security(given: Located | None, references: References, inherited: Security) -> Security:
    if given is None or given.value is None:
        return inherited
    alternatives = []
    for requirement in references.items(given, "security"):
        scopes = [
            scope.value
            for listed in references.members(requirement, "each entry of security").values()
            if listed.value is not None
            for scope in references.items(listed, "the scopes in security")
        ]
        if not all(isinstance(scope, str) and _SCOPE.fullmatch(scope) for scope in scopes):
            raise DescriptionError(
                "a scope has up to 128 ASCII characters, and no space, comma, quote or backslash"
            )
        alternatives.append(frozenset(scopes))
    return tuple(alternatives) or (frozenset(),)


def _declared_scopes(root: dict[str, Located], references: References) -> dict[str, str]:
    components = references.members(root.get("components"), "components")
    schemes = components.get("securitySchemes") or root.get("securityDefinitions")
    declared = {}
    for name, found in references.members(schemes, "the security schemes").items():
        scheme = references.members(found, f"the scheme {name}")
        flows = references.members(scheme.get("flows"), "flows")
        holders = [references.members(flows[key], key) for key in flows if not key.startswith("x-")]
        for holder in (scheme, *holders):
            if "scopes" not in holder or not holder["scopes"].value:
                continue
            for scope, text in references.members(holder["scopes"], "scopes").items():
                if _SCOPE.fullmatch(scope):
                    declared[scope] = text.value if isinstance(text.value, str) else ""
    return declared

"""`gateway check`."""

from typing import Annotated

import typer

from gateway.cli.options import ConfigOption, JsonOption
from gateway.cli.output import note, print_json, safe_text


def check(
    config_path: ConfigOption = None,
    schema: Annotated[
        bool, typer.Option("--schema", help="Print the config's JSON Schema, for editors.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Check the config and the files that it names, without connecting to anything."""
    from gateway.config import ConfigError, load_config

    if schema:
        from gateway.config.schema import json_schema

        print_json(json_schema())
        return
    try:
        config = load_config(config_path, load_certificates=True)
    except ConfigError as failure:
        if not as_json:
            raise
        print_json({"valid": False, "errors": [error._asdict() for error in failure.problems]})
        raise typer.Exit(failure.exit_status) from None
    routes = sum(rule.methods != frozenset() for rule in config.route_table.rules)
    counts = {"routes": routes, "upstreams": len(config.upstreams)}
    if as_json:
        outcome = {"valid": True, "errors": [], "warnings": config.warnings}
        print_json({**outcome, "file": str(config.source), **counts})
        return
    for warning in config.warnings:
        note(f"Warning: {warning}")
    summary = ", ".join(f"{n} {name if n != 1 else name[:-1]}" for name, n in counts.items())
    print(f"{safe_text(str(config.source))} is valid: {summary}.")

"""`gateway migrate`"""

from gateway.cli.options import ConfigOption, JsonOption
from gateway.cli.output import print_json


def migrate(config_path: ConfigOption = None, as_json: JsonOption = False) -> None:
    """Create or upgrade the database's tables. Safe to repeat, and to run on many nodes at once."""
    import asyncio

    from gateway.config import load_config
    from gateway.stores.database import Database

    config = load_config(config_path, need_routes=False)
    database = Database(config.database, config.data_dir)

    async def run() -> tuple[str | None, str | None]:
        try:
            return await database.migrate()
        finally:
            await database.close()

    before, after = asyncio.run(run())
    if as_json:
        print_json({"database": database.label, "before": before, "after": after})
    elif before == after:
        print(f"{database.label} is up to date (schema {after}).")
    else:
        print(f"Migrated {database.label} to schema {after}.")

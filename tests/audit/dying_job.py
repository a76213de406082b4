"""Runs the archive job, and is killed as a named step ends for the nth time."""

import asyncio
import inspect
import os
import signal
import sys
from contextlib import asynccontextmanager
from pathlib import Path

from gateway.audit.archive.job import ArchiveJob
from gateway.audit.archive.storage import Folder
from gateway.stores.database import Database
from tests.audit.trail import Trail

config_file, step, times = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])


def passed():
    global times
    times -= 1
    if not times:
        os.kill(os.getpid(), signal.SIGKILL)


def watch(owner, name):
    original = getattr(owner, name)

    def blocking(*arguments):
        result = original(*arguments)
        passed()
        return result

    async def awaited(*arguments):
        result = await original(*arguments)
        passed()
        return result

    setattr(owner, name, awaited if inspect.iscoroutinefunction(original) else blocking)


def watch_before_commit():
    original = Database.transaction

    @asynccontextmanager
    async def transaction(*arguments, **options):
        async with original(*arguments, **options) as conn:
            yield conn
            passed()

    Database.transaction = transaction


async def main():
    async with Trail(config_file) as trail:
        if step == "uncommitted":
            watch_before_commit()
        else:
            watch(next(each for each in (ArchiveJob, Folder, os) if hasattr(each, step)), step)
        await trail.archive()


asyncio.run(main())

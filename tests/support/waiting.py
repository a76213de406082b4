"""Waiting for conditions, and calling async code from tests that are not."""

import asyncio
import functools
import threading
import time

PATIENCE = 30.0
"""Seconds. Far more than anything needs, so that a busy machine fails no test."""


def wait_until(probe, what="the condition", timeout=PATIENCE, interval=0.02):
    """Call `probe` until it returns something true, and return that."""
    deadline = time.monotonic() + timeout
    while not (result := probe()):
        if time.monotonic() > deadline:
            raise AssertionError(f"Waited {timeout:g} s in vain for {what}")
        time.sleep(interval)
    return result


async def eventually(probe, what="the condition", timeout=PATIENCE, interval=0.02):
    """`wait_until` that keeps the event loop running. `probe` may return an awaitable."""
    deadline = time.monotonic() + timeout
    while True:
        result = probe()
        if hasattr(result, "__await__"):
            result = await result
        if result:
            return result
        if time.monotonic() > deadline:
            raise AssertionError(f"Waited {timeout:g} s in vain for {what}")
        await asyncio.sleep(interval)


@functools.cache
def _side_loop():
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="side loop", daemon=True).start()
    return loop


def complete(coroutine, timeout=120):
    """Run a coroutine on a loop of its own thread, so the caller may be sync or async."""
    return asyncio.run_coroutine_threadsafe(coroutine, _side_loop()).result(timeout)

"""A sign of life from a long job, on standard error."""

import sys
import time

from gateway.cli.output import safe_text


class Progress:
    """One line that is rewritten on a terminal; elsewhere, a new line now and then."""

    def __init__(self) -> None:
        self._on_terminal = sys.stderr.isatty()
        self._interval = 0.2 if self._on_terminal else 5.0
        self._shown_at = time.monotonic()

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._on_terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    def show(self, text: str) -> None:
        if time.monotonic() - self._shown_at >= self._interval:
            self._shown_at = time.monotonic()
            line = f"\r{safe_text(text)}\x1b[K" if self._on_terminal else f"{safe_text(text)}\n"
            print(line, end="", file=sys.stderr, flush=True)

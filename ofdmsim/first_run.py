"""The one message that explains the wait while kernels are compiled."""

import sys
import threading
from typing import Protocol


class Token(Protocol):
    def acquire(self, blocking: bool, /) -> bool: ...


_token: Token = threading.Semaphore(1)


def share_token(token: Token) -> None:
    """Of all the processes that share a token, only the first to compile says so."""
    global _token
    _token = token


def announce_compilation() -> None:
    if _token.acquire(False):
        message = "Compiling the kernels that this scenario needs, once: up to a minute."
        print(f"\n{message}", file=sys.stderr, flush=True)

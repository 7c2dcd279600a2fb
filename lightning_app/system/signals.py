"""The signals that ask a run to stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

# Schedulers such as SLURM send SIGUSR1 ahead of the time limit.
STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)
]


class Stopped(SystemExit):
    """Exits as a shell reports a signal: 130 for Ctrl-C, and 143 for SIGTERM."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(128 + signal_number)


def handle(handler: Callable[[int, FrameType | None], None]) -> None:
    if threading.current_thread() is threading.main_thread():
        for number in STOP_SIGNALS:
            signal.signal(number, handler)


@contextmanager
def stopping_at_once() -> Iterator[None]:
    """For the times when there is nothing to save."""

    def stop(number: int, frame: FrameType | None) -> None:
        raise Stopped(number)

    with restoring_handlers():
        handle(stop)
        yield


@contextmanager
def restoring_handlers() -> Iterator[None]:
    earlier = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    try:
        yield
    finally:
        if threading.current_thread() is threading.main_thread():
            for number, handler in earlier.items():
                if handler is not None:  # One that Python did not install cannot be put back.
                    signal.signal(number, handler)

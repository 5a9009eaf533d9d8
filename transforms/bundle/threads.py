"""Sharing the batches of a bundle among threads."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any


def share_out(
    sources: Sequence[Iterator[Any]], consume: Callable[[int, Any], None], threads: int
) -> None:
    """Call ``consume(thread, item)`` for every item of every source.

    A thread holds a source only while it takes an item, so even a single source keeps two
    threads busy: one decodes the next batch while the other sums the last.
    """
    waiting, turn = deque(sources), threading.Condition()
    held, stopped = 0, False

    def ready() -> bool:
        return bool(waiting) or not held or stopped

    def work(thread: int) -> None:
        nonlocal held, stopped
        try:
            while True:
                with turn:
                    turn.wait_for(ready)
                    if stopped or not waiting:
                        return
                    source, held = waiting.popleft(), held + 1
                item = next(source, None)
                with turn:
                    held -= 1
                    if item is not None:
                        waiting.appendleft(source)
                    turn.notify_all()
                if item is not None:
                    consume(thread, item)
        except BaseException:
            with turn:
                stopped = True
                turn.notify_all()
            raise

    with ThreadPoolExecutor(threads) as pool:
        others = [pool.submit(work, thread) for thread in range(1, threads)]
        work(0)
        for other in others:
            other.result()

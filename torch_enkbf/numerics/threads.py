"""Running work on several threads. They are kept, since a new one takes milliseconds to reach a core of its own."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

Result = TypeVar("Result")


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked ``process`` has none of its parent's threads, and so needs its own."""
    return ThreadPoolExecutor(os.cpu_count(), "torch-enkbf")


def together(work: Callable[[int], Result], threads: int) -> list[Result]:
    """Run ``work(0)`` here, and the other numbers below ``threads`` beside it. Return only when all have ended."""
    jobs: list[Future[Result]] = []
    try:
        for number in range(1, threads):
            jobs.append(_pool(os.getpid()).submit(work, number))
        first = work(0)
    finally:
        wait(jobs)
    return [first, *(job.result() for job in jobs)]

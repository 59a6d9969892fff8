"""Sums over rows, taken in blocks that fit the processor's cache."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pymc_star.core.common import blocks, progress

BLOCK = 8192  # rows
BLOCKS_A_TASK = 8
MOST_THREADS = 4  # beyond a few, they only wait for the interpreter's lock

_blas_setting = threading.Lock()  # it is the process's, so one caller at a time may change it


def _threads() -> int:
    limit = os.environ.get("OMP_NUM_THREADS", "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(min(cores or 1, int(limit) if limit.isdigit() else MOST_THREADS, MOST_THREADS), 1)


def _add(shares: Iterable[list[Any]]) -> list[Any]:
    shares = iter(shares)
    total = next(shares)
    for share in shares:
        total = [old + new for old, new in zip(total, share, strict=True)]
    return total


def sum_over_blocks(share: Callable[[slice], list[Any]], n: int) -> list[Any]:
    """Add up each block's list of sums, in an order that the number of threads does not change."""
    parts = list(blocks(n, BLOCK))
    if len(parts) <= BLOCKS_A_TASK:
        return _add(map(share, parts))
    tasks, errors = [parts[some] for some in blocks(len(parts), BLOCKS_A_TASK)], np.geterr()

    def run(task: list[slice]) -> list[Any]:
        with np.errstate(**errors):
            return _add(map(share, task))

    # A block is too small for BLAS's own threads, which would only compete with these.
    with _blas_setting, threadpool_limits(1, "blas"), ThreadPoolExecutor(_threads()) as pool:
        return _add(progress(pool.map(run, tasks), "Rows", total=len(tasks)))

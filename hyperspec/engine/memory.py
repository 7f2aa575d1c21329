"""The memory budget, from which block sizes follow."""

import contextlib
import ctypes
import functools
import os
import platform
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from hyperspec.engine.client import active_client
from hyperspec.errors import HyperspecError, require

_LARGEST_BLOCK = 32 * 2**20  # larger blocks are no faster
_BLOCKS_IN_BUDGET = 16  # a task's inputs, outputs and temporaries, and results that wait for their turn
_LEAST_A_THREAD = 128 * 2**20
_LEAST_MEMORY = 500 * 10**6  # the libraries alone take about 300 MB

_cluster_budgets: "weakref.WeakKeyDictionary[Any, int]" = weakref.WeakKeyDictionary()


def block_bytes(array_bytes: int = 0) -> int:
    """The size of one block, from the budget of one thread.

    An array of `array_bytes` that would have thousands gets larger ones, since planning costs time for each.
    """
    largest = max(_LARGEST_BLOCK, min(array_bytes // 1024, 8 * _LARGEST_BLOCK))
    # A power of two, so that the plan does not change with the last megabyte of a limit.
    return 1 << max(min(largest, thread_budget() // _BLOCKS_IN_BUDGET), 1).bit_length() - 1


def thread_budget() -> int:
    """The Dask setting `hyperspec.memory`, or else a thread's share of half of the memory that it may use."""
    if (budget := dask.config.get("hyperspec.memory", None)) is not None:
        return parse_memory(budget)
    if (client := active_client()) is not None and (budget := _cluster_budget(client)):
        return budget
    return memory_limit() // 2 // local_threads()


def local_threads() -> int:
    """The Dask setting `num_workers`, or else one a core, as far as the memory goes."""
    return dask.config.get("num_workers", None) or _threads_within(memory_limit())


def local_plan(threads: int | None, memory: str | int | None) -> dict[str, Any]:
    """The Dask settings that hold this process to some threads and some memory in all."""
    if memory is None:
        return {} if threads is None else {"num_workers": threads}
    total = parse_memory(memory)
    require(total >= _LEAST_MEMORY, f"A memory budget of {memory} is too small. Give 500MB or more.")
    threads = threads or _threads_within(total)
    return {"num_workers": threads, "hyperspec.memory": total // 2 // threads}


@functools.cache
def memory_limit() -> int:
    """The memory of the machine, or the lower limit of a container or batch job."""
    import psutil

    return min([psutil.virtual_memory().total, *_cgroup_limits(), *_slurm_limits()])


def _threads_within(memory: int) -> int:
    return max(min(CPU_COUNT, memory // 2 // _LEAST_A_THREAD), 1)


def _cluster_budget(client: Any) -> int | None:
    if client not in _cluster_budgets:
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        shares = [w["memory_limit"] // 2 // w["nthreads"] for w in workers if w["memory_limit"]]
        if not shares:
            return None
        _cluster_budgets[client] = min(shares)
    return _cluster_budgets[client]


def _cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The limits of this process's control group and of those above it, in version 1 or 2."""
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            top, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                    yield int((root / "sys/fs/cgroup" / top / folder / name).read_text())


def _slurm_limits() -> Iterator[int]:
    """Some sites enforce a job's memory by polling, with no control group."""
    with contextlib.suppress(ValueError):
        a_core = int(os.environ.get("SLURM_MEM_PER_CPU", 0)) * int(os.environ.get("SLURM_CPUS_ON_NODE", 1))
        if megabytes := int(os.environ.get("SLURM_MEM_PER_NODE", 0)) or a_core:
            yield megabytes * 2**20


def held_bytes() -> int:
    """The largest checkpoint that is kept in memory from one pass to the next."""
    return 4 * block_bytes()


def parse_memory(text: str | int) -> int:
    try:
        size = parse_bytes(text)
    except (ValueError, TypeError):
        raise HyperspecError(f"Cannot read {text!r} as an amount of memory. Write it like '4GB'.") from None
    require(size > 0, f"The memory budget must be positive, not {text!r}.")
    return size


def reuse_freed_memory() -> None:
    """Have glibc keep freed blocks, instead of asking the kernel for zeroed pages for each new one.

    This changes the whole process, so it is for the command line and not for the library.
    """
    if platform.system() == "Linux" and hasattr(libc := ctypes.CDLL(None), "gnu_get_libc_version"):
        trim_threshold, mmap_max, arena_max = -1, -4, -8  # from malloc.h
        for option, value in ((trim_threshold, 2**30), (mmap_max, 0), (arena_max, 1)):
            libc.mallopt(option, value)

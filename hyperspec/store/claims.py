"""One run at a time writes an output, and the claim of a dead run does not count."""

import contextlib
import errno
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from typing import Any

import dask

from hyperspec.errors import HyperspecError
from hyperspec.places import Place

CLAIM_FILES = ("lock", "leases")
"""What a claim keeps in its folder."""

_LEASE_SECONDS = 20
_RENEWALS_A_LEASE = 8

_claiming: list[Place] = []


class OutputInUseError(HyperspecError):
    """Another run, which is alive, writes the same output."""

    def __init__(self, output: object, holder: str) -> None:
        super().__init__(
            f"Another run ({holder}) is writing {output}. Wait for it, or choose another output."
        )

    def __reduce__(self) -> Any:
        return HyperspecError, self.args


@contextlib.contextmanager
def claim_folder(folder: Place, output: Place) -> Iterator[None]:
    """Hold `folder` alone, by a lock that ends with the process and by a lease.

    The lease is for storage without locks, and for file systems whose locks hold within one node only.
    """
    descriptor = None if folder.is_remote else _lock(folder, output)
    try:
        with _counted_as_claiming(folder / "leases"), _hold_lease(folder / "leases", output):
            yield
    finally:
        # Where locks do not hold, the lock file and the folder may be those of the run that has the lease.
        if not folder.is_remote and not (folder / "leases").children():
            with contextlib.suppress(OSError):  # rmdir leaves a folder that holds parts
                (folder / "lock").remove()
                os.rmdir(folder.path)
        if descriptor is not None:
            os.close(descriptor)


def _lock(folder: Place, output: Place) -> int | None:
    """The descriptor of the locked file, or None where the file system has no locks."""
    path = (folder / "lock").path
    while True:
        try:
            os.makedirs(folder.path, exist_ok=True)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            if error.errno == errno.ENOENT and folder.parent.exists() and not folder.exists():
                continue  # the last holder has just cleaned up
            raise HyperspecError(
                f"Cannot write in {output.parent}: {error.strerror}. Choose another output."
            ) from error
        try:
            _flock(descriptor)
        except BlockingIOError:
            holder = os.read(descriptor, 200).decode(errors="replace")
            os.close(descriptor)
            raise OutputInUseError(output, holder or "just started") from None
        except (OSError, ImportError):
            os.close(descriptor)
            return None
        if os.fstat(descriptor).st_nlink:
            with contextlib.suppress(OSError):  # on a full disk, a later message says more
                os.ftruncate(descriptor, 0)
                os.write(descriptor, _describe_holder(_this_process()).encode())
            return descriptor
        os.close(descriptor)  # its holder deleted it between our opening and locking it


def _flock(descriptor: int) -> None:
    import fcntl

    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextlib.contextmanager
def _counted_as_claiming(leases: Place) -> Iterator[None]:
    """Ctrl-C at a bad moment may leave a lease behind. That must not lock a notebook out of its output."""
    _claiming.append(leases)
    try:
        yield
    finally:
        _claiming.remove(leases)


@contextlib.contextmanager
def _hold_lease(leases: Place, output: Place) -> Iterator[None]:
    """Leases are numbered and created exclusively, so only one of two runs takes over from a dead one."""
    earlier = sorted(filter(str.isdecimal, leases.children()), key=int)
    if earlier and (holder := _living_holder(leases / earlier[-1])):
        raise OutputInUseError(output, holder)
    lease, me = leases / str(int(earlier[-1]) + 1 if earlier else 0), _this_process()
    try:
        lease.write(json.dumps(me).encode(), exclusive=True)
    except FileExistsError:
        raise OutputInUseError(output, "just started") from None
    for name in earlier:
        (leases / name).remove()
    released = threading.Event()

    def renew() -> None:
        while not released.wait(_lease_seconds() / _RENEWALS_A_LEASE):
            with contextlib.suppress(HyperspecError):  # the next renewal may get through
                if lease.exists():
                    lease.write(json.dumps({**me, "renewed": time.time()}).encode())

    renewing = threading.Thread(target=renew, daemon=True)
    renewing.start()
    try:
        yield
    finally:
        released.set()
        renewing.join()
        with contextlib.suppress(HyperspecError, OSError):
            lease.remove()
            if not leases.is_remote:
                os.rmdir(leases.path)


def _living_holder(lease: Place) -> str | None:
    """A process on this machine is looked up. Another is alive if it renews its lease: clocks may differ."""
    content = lease.read()
    holder = _holder_in(content)
    if holder == _this_process() and _claiming.count(lease.parent) == 1:
        return None
    if holder.get("machine") == _this_process()["machine"]:
        return _describe_holder(holder) if _start_of(holder["pid"]) == holder["started"] else None
    deadline = time.monotonic() + _lease_seconds()
    while content is not None and time.monotonic() < deadline:
        time.sleep(_lease_seconds() / _RENEWALS_A_LEASE / 2)
        if (renewed := lease.read()) != content:
            return _describe_holder(holder) if renewed is not None else None
    return None


def _holder_in(lease: bytes | None) -> dict[str, Any]:
    """Empty for a lease that was caught in the middle of being written, or that a crash has damaged."""
    try:
        holder = json.loads(lease or b"")
        return {"machine": list(holder["machine"]), "pid": abs(holder["pid"]), "started": holder["started"]}
    except (KeyError, TypeError, ValueError):
        return {}


def _lease_seconds() -> float:
    return float(dask.config.get("hyperspec.lease_seconds", _LEASE_SECONDS))


def _this_process() -> dict[str, Any]:
    # Containers on one host may share its name, but count their processes apart.
    namespace = os.stat("/proc/self/ns/pid").st_ino if os.path.exists("/proc/self/ns/pid") else 0
    return {
        "machine": [socket.gethostname(), namespace],
        "pid": os.getpid(),
        "started": _start_of(os.getpid()),
    }


def _start_of(pid: int) -> int | None:
    import psutil

    with contextlib.suppress(psutil.Error):
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            return round(process.create_time() - psutil.boot_time())
    return None


def _describe_holder(holder: dict[str, Any]) -> str:
    return f"process {holder['pid']} on {holder['machine'][0]}" if holder else "just started"

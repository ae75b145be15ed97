"""The size limit, checked against what a file declares before anything is allocated."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .errors import FilePath, InputError

SIZE_LIMIT = 64 * 2**30
# Each unknown of a problem gets a name, and an entry in some tens of the solver's vectors.
_UNKNOWN_BYTES = 300
_PROCESS, _CONTROL_GROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


def memory_size() -> int:
    """Bytes of memory that this process may use, or the size limit where the system does not say."""
    sizes = [*_group_limits(), *_process_limits()]
    with suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(sizes, default=SIZE_LIMIT)


def _group_limits() -> Iterator[int]:
    """A container's or a batch job's quota is set on the process's control group, or on any group above it."""
    groups = {Path("/")}
    with suppress(OSError, ValueError):
        for line in (_PROCESS / "cgroup").read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups |= {Path(own), *Path(own).parents}
    for group in groups:
        # Version 2 of control groups, then version 1. A file says "max" where there is no limit.
        for quota in (f"./{group}/memory.max", f"memory/{group}/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                yield int((_CONTROL_GROUPS / quota).read_text())


def _process_limits() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave. They count the libraries too, and PyTorch's are large."""
    try:
        import resource
    except ImportError:  # Windows
        return
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        limit, used = resource.getrlimit(kind)[0], 0
        if limit != resource.RLIM_INFINITY:
            with suppress(OSError):
                used = int((_PROCESS / "statm").read_text().split()[field]) * resource.getpagesize()
            yield max(0, limit - used)


def check_size(
    path: FilePath,
    size: int,
    what: str,
    row: int | None = None,
    remedy: str = "Correct the size if it is wrong, or use a smaller problem",
) -> None:
    """Refuse `what` if its `size` in bytes is above the limit or the memory."""
    for bound, name in ((SIZE_LIMIT, "the size limit"), (memory_size(), "the memory")):
        if size > bound:
            cause = f"{what} would take {size / 2**30:,.1f} GiB, more than {name} of {bound / 2**30:,.1f} GiB"
            raise InputError(path, cause, remedy, row)


def check_unknowns(path: FilePath, count: int, row: int | None = None) -> None:
    """A sparse file of a few bytes may declare any number of columns."""
    check_size(path, _UNKNOWN_BYTES * count, f"a problem with {count:,} unknowns", row)

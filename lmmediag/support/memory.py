"""Refuse an allocation that the machine cannot hold, before making it."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from lmmediag.exceptions import MemoryLimitError

_ALWAYS_FITS = 2**27
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller, for cgroups v2 and v1: the limit, the use, and the cache that can be given back.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def _text(file: Path) -> str:
    try:
        return file.read_text()
    except (OSError, UnicodeError):
        return ""


def _cgroup_room(held: float) -> Iterator[float]:
    """What is left in this process's cgroup and in each one above, whoever uses the rest."""
    lines = (line.split(":", 2) for line in _text(_MEMBERSHIP).splitlines())
    own = {name: line[-1] for line in lines if len(line) == 3 for name in line[1].split(",")}
    for controller, (limit, use, cache) in _CGROUP_FILES.items():
        path = Path(own.get(controller, "").lstrip("/"))
        for folder in (_CGROUPS / controller / each for each in (path, *path.parents)):
            with suppress(ValueError):  # there is no such folder, or its limit is "max"
                words = _text(folder / "memory.stat").split()
                freed = float(dict(zip(words[::2], words[1::2])).get(cache, 0))
                yield float(_text(folder / limit)) - float(_text(folder / use) or held) + freed


def available_bytes() -> float:
    """Memory that this process can still take without swapping, failing or being killed."""
    import psutil

    process = psutil.Process()
    held = process.memory_info()
    rooms = [psutil.virtual_memory().available, *_cgroup_room(held.rss)]
    if hasattr(process, "rlimit"):  # ulimit -v and -d
        for kind, used in ((psutil.RLIMIT_AS, held.vms), (psutil.RLIMIT_DATA, held.data)):
            limit = process.rlimit(kind)[0]
            rooms += [] if limit == psutil.RLIM_INFINITY else [limit - used]
    return float(max(min(rooms), 0))


def require_memory(n_floats: float, what: str, way_out: str) -> None:
    """Raise `MemoryLimitError` unless `n_floats` more doubles fit in memory."""
    needed = 8.0 * n_floats
    if needed <= _ALWAYS_FITS:
        return
    limit = available_bytes()
    if needed > limit:
        raise MemoryLimitError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and "
            f"{limit / 1e9:,.1f} GB is available. {way_out}"
        )

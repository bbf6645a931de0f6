"""Refuse an allocation that the machine cannot hold, before making it."""

from functools import cache
from pathlib import Path

from lmmediag.exceptions import MemoryLimitError

_ALWAYS_FITS = 2**27
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def _container_limit() -> float:
    for path in _CONTAINER_LIMITS:
        try:
            return float(Path(path).read_text())
        except (OSError, ValueError):
            continue
    return float("inf")


def available_bytes() -> float:
    """Memory that this process can still take without swapping or being killed."""
    import psutil

    held = psutil.Process().memory_info().rss
    return float(min(psutil.virtual_memory().available, _container_limit() - held))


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

"""Hold BLAS to one thread where more would only wait for each other."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

# BLAS does not divide shorter columns among threads.
_LONG_COLUMN = 5000


@cache
def _blas_controller() -> Any:
    # SciPy's wheels carry their own BLAS, which must be loaded before the search.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_limit_lock = threading.Lock()


@cache
def _numpy_blas_controller() -> Any:
    blas = _blas_controller()
    paths = [library.filepath for library in blas.lib_controllers]
    own = [path for path in paths if {"numpy", "numpy.libs"} & set(Path(path).parts[-3:])]
    return blas.select(filepath=own)


@contextmanager
def single_threaded_blas(numpy_only: bool = False) -> Iterator[None]:
    """Hold BLAS to one thread, unless it is held already.

    With `numpy_only`, hold just the copy in NumPy's wheel, whose idle threads spin against SciPy's.

    The limit is the process's, but threadpoolctl lets only the thread that set it lift it. So
    whoever sets it lifts it, even while others are still at work.
    """
    blas, limit = _numpy_blas_controller() if numpy_only else _blas_controller(), ExitStack()
    with _limit_lock:
        if any(library.get_num_threads() != 1 for library in blas.lib_controllers):
            limit.enter_context(blas.limit(limits=1))
    try:
        yield
    finally:
        with _limit_lock:
            limit.close()


def row_work(n_rows: int) -> AbstractContextManager[None]:
    """The context for many products with long, thin arrays.

    Memory sets their pace, so a second thread gains little, and on a busy machine it costs a lot.
    """
    return single_threaded_blas() if n_rows >= _LONG_COLUMN else nullcontext()

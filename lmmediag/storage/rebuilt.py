"""What the families that are fitted again on loading share."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from lmmediag.exceptions import LmmediagWarning
from lmmediag.storage.archive import Record, Refusal
from lmmediag.storage.design import numbers
from lmmediag.storage.variables import dump_variable, load_variable
from lmmediag.support.warn import warn_at_caller


class Recording(Mapping[str, Any]):
    """A namespace that remembers what was taken from it."""

    def __init__(self, namespace: Mapping[str, Any]) -> None:
        self._namespace = namespace
        self.taken: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        self.taken[name] = self._namespace[name]
        return self.taken[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._namespace)

    def __len__(self) -> int:
        return len(self._namespace)

    def __contains__(self, name: object) -> bool:
        return name in self._namespace

    def items(self) -> Any:
        """Without recording them."""
        return self._namespace.items()


def dump_variables(variables: Mapping[str, Any]) -> Record:
    """The caller's values; null for code, which is only named."""
    return {name: dump_variable(value) for name, value in variables.items()}


def load_variables(stored: Record, namespace: Mapping[str, Any]) -> dict[str, Any]:
    """The reverse, with the code taken from the namespace."""
    for name in (
        name for name, record in stored.items() if record is None and name not in namespace
    ):
        raise Refusal(
            f"It needs your own {name!r}, which a file cannot hold. Define it first, or pass "
            f"namespace={{{name!r}: ...}}."
        )
    return {
        k: namespace[k] if record is None else load_variable(record) for k, record in stored.items()
    }


def fitted_again(fit: Callable[[], Any], saved: Any, file: str) -> Any:
    """The results, with a warning if they are not those that were saved."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LmmediagWarning)  # they were given at the first fit
        results = fit()
    gaps = np.abs(results.params.to_numpy() - numbers(saved, len(results.params)))
    if (gaps > 1e-3 * results.bse.to_numpy() + 1e-9 * np.abs(results.params.to_numpy())).any():
        warn_at_caller(
            f"The estimates rebuilt from {file!r} differ from those that were saved. The file may "
            "have been edited, or one of your functions changed.",
            LmmediagWarning,
        )
    return results

"""What the caller wants of a file."""

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

from lmmediag.exceptions import DataError, LmmediagWarning
from lmmediag.support.warn import warn_at_caller
from lmmediag.support.wording import listing


@dataclass(frozen=True)
class Request:
    """The options of `read_table`, and what the command knows from its formula."""

    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    header: Any = None
    na_values: Any = None
    sheet: str | None = None
    name: str | None = None
    labels: Any = None
    used: Collection[str] | None = None  # a fault in any other column is passed over
    groups: Collection[str] | None = None  # used only as labels; kept as typed if numbers differ

    def matters(self, column: Any) -> bool:
        """Whether a fault in this column must be told."""
        return self.used is None or column in self.used

    def warn(self, column: Any, message: str) -> None:
        """If the column matters."""
        if self.matters(column):
            warn_at_caller(message, LmmediagWarning)

    def refuse(self, column: Any, message: str) -> None:
        """If the column matters."""
        if self.matters(column):
            raise DataError(message)


def reject_repeated_names(names: Iterable[Any], request: Request) -> None:
    """A formula could not say which of two columns of one name it means."""
    repeated = [
        name for name, times in Counter(names).items() if times > 1 and request.matters(name)
    ]
    if repeated:
        raise DataError(f"Several columns are named {listing(repeated)}. Rename them.")

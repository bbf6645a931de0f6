import pytest

from lmmediag.mixed.core.algebra import space


@pytest.fixture(params=["plain", "tiered"])
def storage(request, monkeypatch):
    """Run a small problem through the storage of small problems, and through that of large ones."""
    if request.param == "tiered":
        monkeypatch.setattr(space, "PLAIN_LIMIT", 0)

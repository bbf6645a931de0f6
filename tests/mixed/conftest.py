import pytest

from lmmediag.mixed.core.algebra import crossed, space


@pytest.fixture(params=["plain", "tiered"])
def storage(request, monkeypatch):
    """Run a small problem through the storage of small problems, and through that of large ones."""
    if request.param == "tiered":
        monkeypatch.setattr(space, "PLAIN_LIMIT", 0)
        monkeypatch.setattr(crossed, "WHOLE_LIMIT", 0)
        monkeypatch.setattr(crossed, "DENSE_LIMIT", 0)

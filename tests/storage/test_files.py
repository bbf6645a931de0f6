"""Files that must be refused, and writes that must leave no harm."""

import errno
import io
import os
import pickle
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

from lmmediag import LmmediagError, LmmediagWarning, MixedMEResults
from lmmediag.exceptions import DataError
from lmmediag.support.files import atomic_write
from tests.storage.samples import fit, rewrite


@pytest.fixture(scope="module")
def results():
    return fit("y ~ w + me(x, var=0.04) + (1|g)")


@pytest.fixture
def file(results, tmp_path):
    results.save(tmp_path / "fit")
    return tmp_path / "fit"


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def member_of(file, *keys):
    found = []
    rewrite(file, "model.json", found.append)
    for key in (*keys, "$array"):
        found[0] = found[0][key]
    return found[0]


def test_equal_fits_give_equal_files(results, file, tmp_path):
    results.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == file.read_bytes()


def test_truncated_anywhere(file):
    content = file.read_bytes()
    for size in (1, 3, 20, 35, *range(50, len(content), 997), len(content) - 1):
        file.write_bytes(content[:size])
        with pytest.raises(DataError, match="damaged or cut short"):
            MixedMEResults.load(file)


def test_flipped_bit_is_refused_or_harmless(results, file):
    content, refused = file.read_bytes(), 0
    for position in np.random.default_rng(0).integers(len(content), size=100):
        changed = bytearray(content)
        changed[position] ^= 4
        file.write_bytes(changed)
        try:
            loaded = MixedMEResults.load(file)
        except DataError:
            refused += 1
        else:  # the zip's own bookkeeping, such as a date
            assert str(loaded.summary()) == str(results.summary())
            assert loaded._record.design.data.equals(results._record.design.data)
    assert refused > 50


def test_foreign_files(tmp_path):
    file = tmp_path / "other"
    with pytest.raises(DataError, match="No such file"):
        MixedMEResults.load(file)
    for content, message in [
        (b"", "empty"),
        (b"y,x\n", "not a model"),
        (pickle.dumps(1), "pickle"),
    ]:
        file.write_bytes(content)
        with pytest.raises(DataError, match=message):
            MixedMEResults.load(file)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    with pytest.raises(DataError, match="not a model"):
        MixedMEResults.load(file)
    with pytest.raises(LmmediagError, match="path must be"):
        MixedMEResults.load(3)


def test_newer_file(file):
    rewrite(file, "lmmediag.json", lambda header: header.update(version=99, written_by="7.0"))
    with pytest.raises(DataError, match=r"format 99, from lmmediag 7\.0.*Upgrade"):
        MixedMEResults.load(file)


def test_pickled_array_is_not_opened(file, tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "opened",)

    name = member_of(file, "design", "response", "values")
    rewrite(file, name, lambda _: npy(np.array([Marker()])))
    with pytest.raises(DataError, match="damaged"):
        MixedMEResults.load(file)
    assert not (tmp_path / "opened").exists()


@pytest.mark.parametrize(
    ("keys", "array"),
    [
        (("design", "factors", 0, "codes"), np.full(72, 12)),
        (("design", "response", "values"), np.zeros(71)),
        (("estimates", "ratio_roots", 0), np.array([[np.nan]])),
    ],
)
def test_arrays_that_do_not_fit_together(file, keys, array):
    rewrite(file, member_of(file, *keys), lambda _: npy(array))
    with pytest.raises(DataError, match="damaged"):
        MixedMEResults.load(file)


def test_estimates_that_are_not_reproduced_give_a_warning(file):
    rewrite(file, member_of(file, "estimates", "ratio_roots", 0), lambda _: npy(np.eye(1)))
    with pytest.warns(LmmediagWarning, match="differ from those that were saved"):
        MixedMEResults.load(file)


def test_failed_write_leaves_the_old_file(results, file, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    file.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(file) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    monkeypatch.setattr(os, "fsync", full)
    for write in (results.save, results.report):
        with pytest.raises(DataError, match=r"Cannot write .* No space left"):
            write(file)
    assert file.read_bytes() == b"old"
    assert list(file.parent.iterdir()) == [file]


def test_bad_destinations(results, tmp_path):
    with pytest.raises(DataError, match="It is a folder"):
        results.save(tmp_path)
    with pytest.raises(DataError, match="There is no folder"):
        results.save(tmp_path / "none" / "fit")


@pytest.mark.skipif(os.name != "posix", reason="needs links, modes and named pipes")
def test_link_mode_and_pipe_survive(file):
    link, pipe = file.with_name("link"), file.with_name("pipe")
    link.symlink_to(file)
    file.chmod(0o600)
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        for path in (link, pipe):
            with atomic_write(path) as stream:
                stream.write(b"new")
        assert reader.read() == b"new"
    assert link.is_symlink() and pipe.is_fifo()
    assert (file.read_bytes(), file.stat().st_mode & 0o777) == (b"new", 0o600)


@pytest.mark.parametrize(
    "addition",
    [
        {"many": [{"$bytes": "zeros"}] * 10**5},
        {"used_columns": [{"range": [0, 10**13, 1]}]},
        {"used_columns": [{"numpy": ["U500000000", 1]}]},
    ],
)
def test_a_small_edited_file_cannot_ask_for_much_memory(file, addition):
    rewrite(file, "model.json", lambda document: document["design"].update(addition))
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("zeros", bytes(10**7))
    tracemalloc.start()
    with pytest.raises(LmmediagError, match=r"GB of memory|not numeric"):
        MixedMEResults.load(file)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**8

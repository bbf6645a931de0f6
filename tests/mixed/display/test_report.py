"""The HTML report."""

from base64 import b64decode
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib
import matplotlib.pyplot as plt
import pytest

from lmmediag import MixedMEModel, datasets
from lmmediag.exceptions import DeletionWarning, MemoryLimitError
from tests.storage.samples import fit, sample


class Read(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts, self.plots = set(), [], [], {}
        self.feed(path.read_text(encoding="utf-8"))
        self.text = "".join(self.texts)

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.tags.add(tag)
        self.links += [attrs[name] for name in ("src", "href") if name in attrs]
        assert not any(name.startswith("on") for name in attrs)
        if tag == "img":
            drawing = ElementTree.fromstring(b64decode(attrs["src"].partition(",")[2]))
            self.plots[attrs["alt"]] = [text.text for text in drawing.iterfind(".//{*}text")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def page(tmp_path):
    def report(results):
        results.report(tmp_path / "report.html")
        return Read(tmp_path / "report.html")

    return report


@pytest.fixture
def undrawn(monkeypatch):
    """Plots are made but not rendered, which takes most of the time."""
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda _, drawing, **__: drawing.write("<svg/>")
    )


def test_boston_report_and_untouched_matplotlib(page):
    results = fit("y ~ RM + AGE + me(NOXSQ) + (1|district)", datasets.load_boston())
    with matplotlib.rc_context({"text.usetex": True}):
        before = plt.get_fignums(), matplotlib.get_backend(), dict(matplotlib.rcParams)
        found = page(results)
        assert (plt.get_fignums(), matplotlib.get_backend(), dict(matplotlib.rcParams)) == before
    assert all(link.startswith(("#", "data:image/")) for link in found.links)
    naive = fit("y ~ RM + AGE + NOXSQ + (1|district)", datasets.load_boston())
    assert f"{naive.params['NOXSQ']:.6f}" in found.texts
    assert f"{results.params['NOXSQ']:.6f}" in found.texts
    assert len(found.plots) == 9
    assert "9" in found.plots["Influence on the coefficients"]
    assert "Back Bay" in found.plots["Influence of each district on the coefficients"]
    assert "Back Bay" in found.texts


def test_labels_stay_text(page):
    labels = ["<script>alert(1)</script>", r"$\bad{x}$", '" onload="x', "雪\x01&amp;"]
    data = sample(n_groups=4, size=10)
    data["g"] = data["g"].map(dict(zip(data["g"].unique(), labels)))
    data = data.rename(columns={"g": '<b>"$g$', "x": "</title><i>"})
    data.index = [f"<u>${k}$" for k in data.index]
    found = page(fit('y ~ me(`</title><i>`, var=0.01) + (1|`<b>"$g$`)', data))
    assert not found.tags & {"script", "i", "u"}
    shown = [label.replace("\x01", "\ufffd") for label in labels]
    assert all(label in found.text for label in shown)
    assert len(set(shown) & set(found.plots['Normality of the random effect <b>"$g$'])) == 3


@pytest.mark.parametrize(
    ("formula", "says", "n_plots"),
    [
        ("y ~ w", "nothing was corrected", 5),
        ("y ~ w + me(x, var=0.04)", "naive_se", 5),
        ("y ~ 0 + (1|g)", "Groups: g", 9),
        ("se ~ w + (1|h)", "their variance being zero: h", 8),
        ("y ~ me(x, sd=se) + (w|g) + (1|h)", "Groups: h", 13),
    ],
)
def test_kinds_of_model(page, undrawn, formula, says, n_plots):
    found = page(fit(formula))
    assert says in found.text and "could not be worked out" not in found.text
    assert len(found.plots) == n_plots


def test_liu_fit(page, undrawn):
    found = page(MixedMEModel.from_formula("y ~ w + me(x, var=0.04) + (1|g)", sample()).fit_liu())
    assert "Liu d" in found.text and "could not be worked out" not in found.text


def test_case_that_cannot_be_left_out_is_named(page, undrawn):
    with pytest.warns(DeletionWarning):
        found = page(fit("y ~ w + alone", sample().assign(alone=lambda data: data.index == 17)))
    assert "rests on each of them: 17." in found.text


def test_part_that_fails_says_why_and_the_rest_stands(page, undrawn, monkeypatch):
    def refuse(*_):
        raise MemoryLimitError("Too large.")

    monkeypatch.setattr("lmmediag.mixed.display.report._add_groups", refuse)
    found = page(fit("y ~ w + (1|g)"))
    assert "could not be worked out. Too large." in found.text
    assert "Normality of the residuals" in found.plots

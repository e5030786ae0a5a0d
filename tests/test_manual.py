"""The manual's code runs, its links lead somewhere, and its reference is current."""

import ast
import collections
import doctest
import importlib
import pkgutil
import re
import runpy
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jswyft as js
from examples.benchmarks import problems
from tests import exact
from tests.cache.helpers import ROOT

README, TUTORIAL = ROOT / "README.md", ROOT / "docs" / "tutorial.md"
PACKAGE = Path(js.__file__).parent
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
SEQUELS = [page for page in PAGES if page not in (README, TUTORIAL)]
MODULES = [module.name for module in pkgutil.walk_packages(js.__path__, "jswyft.")]


def blocks(page):
    return re.findall(r"(?s)(?<!<!-- not run -->\n)```python\n(.*?)```", page.read_text("utf-8"))


def run(page, folder, names):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for block in blocks(page):
            exec(compile(block, page.name, "exec"), names)
    plt.close("all")
    return names


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ring")
    return folder, run(README, folder, {"__name__": "__main__"})


@pytest.mark.slow
def test_the_readme_ends_with_a_posterior_that_covers(ring):
    key, posterior, state, simulator = map(ring[1].get, ("key", "posterior", "state", "simulator"))
    low, high = posterior["a"].interval(0.95)
    assert low < 0.57 < high
    assert exact.error(posterior, problems.ring().exact) < 0.035
    report, _ = js.coverage(key, posterior, state, simulator, n=500)
    for observed in report.observed.values():
        np.testing.assert_allclose(observed, report.levels, atol=4 * 0.5 / 500**0.5)


@pytest.mark.slow
def test_the_tutorial_ends_with_the_table_that_it_shows(tmp_path):
    names = run(TUTORIAL, tmp_path, {"__name__": "__main__"})
    posterior = js.load(tmp_path / "pelts.posterior")
    shown = re.findall(r"(?m)^(\w+) & \$(.*?)_{(.*?)}\^{(.*?)}", TUTORIAL.read_text("utf-8"))
    assert [row[0] for row in shown] == list(names["rows"])
    for name, *numbers in shown:
        median, below, above = map(float, numbers)
        ends = pytest.approx([median + below, median + above], abs=0.2 * above)
        assert list(posterior[name].interval(0.68)) == ends
    analysis = map(names.get, ("key", "posterior", "state", "simulator"))
    assert js.coverage(*analysis, n=500)[0].verdict != "overconfident"


@pytest.mark.usefixtures("_brief_training")
@pytest.mark.parametrize("page", list(filter(blocks, SEQUELS)), ids=lambda p: p.name)
@pytest.mark.slow
def test_the_code_of_a_page_runs_after_the_readme(page, ring):
    folder, names = ring
    posteriors = [x for x in run(page, folder, dict(names)).values() if isinstance(x, js.Posterior)]
    assert posteriors
    for posterior in posteriors:
        assert np.allclose(posterior.tabulate().cdf[:, [0, -1]], [0, 1], atol=1e-3)


@pytest.mark.usefixtures("_brief_training")
@pytest.mark.slow
def test_the_examples_in_docstrings(ring, monkeypatch):
    folder, names = ring
    monkeypatch.chdir(folder)
    names = names | {"np": np, "jax": jax}
    modules = map(importlib.import_module, MODULES)
    failed, tried = np.sum([doctest.testmod(module, globs=names)[:2] for module in modules], axis=0)
    plt.close("all")
    assert tried > 100
    assert not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8").lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_reference_is_current():
    build = runpy.run_path(str(ROOT / "docs" / "build_api.py"))["build"]
    assert (ROOT / "docs" / "api.md").read_text("utf-8") == build(), "run docs/build_api.py"


def test_no_two_classes_share_a_name():
    sources = (path.read_text("utf-8") for path in PACKAGE.rglob("*.py"))
    names = collections.Counter(re.findall(r"(?m)^class (\w+)", "\n".join(sources)))
    assert [name for name, count in names.items() if count > 1] == []


def imported_parts(source):
    """The parts of jswyft that `source` imports, in any form and at any depth."""
    paths = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "a relative import"
            paths += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            paths += [alias.name for alias in node.names]
    return {path.split(".")[1] for path in paths if path.startswith("jswyft.")}


def test_every_form_of_import_is_seen():
    source = (
        "from jswyft import blas, plot\nimport jswyft.export\nif 0: from jswyft.ratio.a import b"
    )
    assert imported_parts(source) == {"blas", "plot", "export", "ratio"}


def test_imports_point_down_the_architecture():
    table = re.findall(r"(?m)^\| (`.*?) \|", (ROOT / "docs" / "architecture.md").read_text("utf-8"))
    level = {part: i for i, row in enumerate(table) for part in re.findall(r"\w+", row)}
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        imported = imported_parts(path.read_text("utf-8"))
        assert part.startswith("__") or all(level[name] >= level[part] for name in imported), path

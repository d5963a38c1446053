"""Run the code in the README, the manual and the docstrings: ``make examples``.

A block of the class "not-run" needs a user's own files, and is left out.
"""

import doctest
import inspect
import re
import shlex
import shutil
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import mne
import pytest

import mne_peb
from mne_peb.pipeline._cli import main

DOC = Path(__file__).parent
PAGES = [DOC.parent / "README.rst", *sorted(DOC.glob("*.rst"))]
MODULES = mne_peb, mne_peb.datasets, mne_peb.pipeline, mne_peb.simulation, mne_peb.viz
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
PUBLIC = {name: value for name, value in PUBLIC.items() if not inspect.ismodule(value)}
BLOCK = re.compile(r"^\.\. code-block:: (\w+)\n((?: +.*\n|\n)+)", re.MULTILINE)

pytestmark = pytest.mark.filterwarnings("default")  # quick settings may warn
plt.switch_backend("agg")
mne.set_log_level("warning")


def blocks(page):
    """Give the language and the code of each block of a page that is to be run."""
    found = BLOCK.findall(page.read_text("utf-8"))
    return [
        (kind, textwrap.dedent(c)) for kind, c in found if ":class: not-run" not in c
    ]


def run_page(page):
    """Run a page's blocks in order, and give the names that they define."""
    names = {}
    for kind, code in blocks(page):
        if kind == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", " ").strip().splitlines():
            prompt, command, *arguments = shlex.split(line)
            assert (prompt, command) == ("$", "mne-peb") and main(arguments) == 0
    return names


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Work in an empty folder, beside the recording that the manual names."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(mne_peb.datasets.fetch_file("eegbci/S001R02.edf"), tmp_path)
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def shared_names():
    """Give what the API page sets up for all examples."""
    return run_page(DOC / "api.rst")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p) and p.stem != "api"], ids=lambda p: p.stem
)
def test_page(page, capsys):
    """Run a page. The README's example must also find the occipital lobe."""
    run_page(page)
    if page.stem == "README":
        assert "lateraloccipital-" in capsys.readouterr().out


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name, shared_names):
    """Run a public name's example, and compare what it prints."""
    parser = doctest.DocTestParser()
    test = parser.get_doctest(PUBLIC[name].__doc__, dict(shared_names), name, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    results = doctest.DocTestRunner(optionflags=flags).run(test)
    assert results.attempted and not results.failed

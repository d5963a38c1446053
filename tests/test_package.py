import ast
import importlib
import re
import textwrap
from pathlib import Path

import mne_peb
from tests.helpers import visual_error

ROOT = Path(__file__).parents[1]
LAYERS = [
    "__init__ _typing",
    "_checks _parallel _signals _mne_private",
    "evidence",
    "_logging",
    "sensors",
    "cortex",
    "io",
    "_base",
    "states inverse kalman",
    "beamformer coreg anatomy",
    "datasets simulation viz",
    "pipeline",
    "__main__",
]
ROW = {name: row for row, names in enumerate(LAYERS) for name in names.split()}


def imports():
    """Yield each import as (its module, what it imports, whether it is at the top)."""
    for path in (ROOT / "mne_peb").rglob("*.py"):
        module, tree = (
            path.relative_to(ROOT).with_suffix("").parts,
            ast.parse(path.read_text("utf-8")),
        )
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                base = module[: -node.level] if getattr(node, "level", 0) else ()
                for alias in node.names:
                    names = f"{getattr(node, 'module', None) or ''}.{alias.name}".strip(
                        "."
                    ).split(".")
                    yield module, (*base, *names), node in tree.body


def test_imports_point_only_upwards():
    found = [
        (own, other, top) for own, other, top in imports() if other[0] == "mne_peb"
    ]
    assert len(found) > 100
    for own, other, at_top in found:
        if other[1] not in (own[1], "__version__") and (at_top or other[1] != "viz"):
            assert ROW[other[1]] < ROW[own[1]], (own, other)


def test_mne_stays_out_of_evidence_and_its_private_parts_in_one_file():
    for own, other, _ in imports():
        if other[0] == "mne":
            assert own[1] != "evidence", own
            assert own[1] == "_mne_private" or not any(
                n.startswith("_") for n in other
            ), own


def test_the_manual_lists_exactly_the_public_names():
    text = (ROOT / "doc" / "api.rst").read_text("utf-8")
    listed = {
        (section.split()[0], name)
        for section in text.split("currentmodule:: ")[1:]
        for name in re.findall(r"^   (\w+)$", section, re.MULTILINE)
    }
    packages = ["datasets", "pipeline", "simulation", "viz"]
    modules = [
        mne_peb,
        *(importlib.import_module(f"mne_peb.{name}") for name in packages),
    ]
    assert listed == {
        (m.__name__, name)
        for m in modules
        for name in m.__all__
        if name not in packages
    }


def test_the_readmes_example(data):
    text = (ROOT / "README.rst").read_text("utf-8")
    names = {}
    exec(
        textwrap.dedent(text.split("code-block:: python")[1].split(".. image")[0]),
        names,
    )
    assert visual_error(names["stc"], names["forward"], "Left visual") < 30

"""The package keeps its shape, and takes new parts without being changed."""

import ast
import inspect
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest
from helpers import (
    BASES,
    METHODS,
    SOLVERS,
    Known,
    code_blocks,
    declared_rank,
    may_warn,
    relative_error,
    true_rank,
)

import mne_mssss as ms
from mne_mssss import maxwell_filter_extended, registry
from mne_mssss.cli import main
from mne_mssss.cli.parser import _make_parser
from mne_mssss.cli.terminal import as_flag
from mne_mssss.fit.options import default_arguments
from mne_mssss.quality.methods import methods_paragraph
from mne_mssss.simulation import magnetic_dipole_fields
from mne_mssss.study.session import SessionOptions

PACKAGE = Path(ms.__file__).parent
FILES = {
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): file
    for file in PACKAGE.rglob("*.py")
}


def nodes(name):
    return ast.walk(ast.parse(FILES[name].read_text(encoding="utf-8")))


def imported(name):
    """Yield the package's modules that one imports, within functions and for types."""
    for node in nodes(name):
        if isinstance(node, ast.Import):
            assert not any(x.name.startswith("mne_mssss") for x in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name(
                "." * node.level + (node.module or ""), name.rpartition(".")[0]
            )
            for target in (base, *(f"{base}.{x.name}" for x in node.names)):
                yield from {target, f"{target}.__init__"} & FILES.keys() - {
                    "mne_mssss.__init__"
                }


def test_imports_run_one_way():
    graph = {name: set(imported(name)) - {name} for name in FILES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(FILES)
    assert sum(map(len, graph.values())) > len(FILES)


def test_each_folder_imports_only_from_those_below_it():
    """The table of the architecture page is the order of the layers."""
    page = (PACKAGE.parent / "doc/architecture.rst").read_text(encoding="utf-8")
    layers = re.findall(r"(?m)^   ``(\w+)(?:/|\.py)``, ", page)
    assert layers[-1] == "_utils"
    for name in FILES:
        if not (own := name.split(".")[1]).startswith(("__", "_register")):
            below = layers[layers.index(own) :]
            assert {x.split(".")[1] for x in imported(name)} <= set(below), name


def test_the_architecture_page_names_every_folder():
    page = (PACKAGE.parent / "doc/architecture.rst").read_text(encoding="utf-8")
    folders = {x.parent.name for x in PACKAGE.glob("*/__init__.py")}
    assert set(re.findall(r"``(\w+)/``", page)) == folders | {"tests"}


def test_messages_name_only_arguments_that_there_are():
    known = inspect.signature(maxwell_filter_extended).parameters
    own = {"raw", "preload", "return_operator", "verbose", "others"}
    defaults = {name: x.default for name, x in known.items() if name not in own}
    assert defaults == default_arguments()
    named = {
        node.args[0].value
        for name in FILES
        for node in nodes(name)
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", "") == "arg"
        and isinstance(node.args[0], ast.Constant)
    }
    of_study = inspect.signature(SessionOptions).parameters
    assert len(named) > 25 and named <= {*known, *of_study, "restore", "overwrite"}


def test_no_code_compares_the_name_of_a_part():
    names = {*BASES, *SOLVERS, *METHODS} - {"auto"}  # also a value of origin
    for name in FILES:
        for node in (x for x in nodes(name) if isinstance(x, ast.Compare)):
            values = {x.value for x in ast.walk(node) if isinstance(x, ast.Constant)}
            assert not values & names, f"{name}, line {node.lineno}"


@may_warn(Known.LOSS)
def test_a_basis_and_a_solver_from_outside(opm, monkeypatch, capsys):
    """The example of the architecture page registers both."""
    for table in (registry.BASES, registry.SOLVERS):
        monkeypatch.setattr(table, "_entries", dict(table._entries))
    page = (PACKAGE.parent / "doc/architecture.rst").read_text(encoding="utf-8")
    (example,) = code_blocks(page, "python")
    known = {"__name__": __name__, "raw": opm.raw, "ms": ms}
    exec(example, known)
    dipole = magnetic_dipole_fields(opm.raw.info, (0, 0, 0.05), [1, 2, 3])
    assert relative_error(known["op"].apply(dipole), 0.5 * dipole) < 1e-9
    clean = maxwell_filter_extended(
        opm.raw, basis="dipole", solver="damped", st_duration=10
    )
    assert declared_rank(clean) == true_rank(clean) == 3
    with pytest.raises(ValueError, match=r'gain has no meaning.*solver="damped"'):
        ms.fit_maxwell_operator(opm.raw, gain=0.5)
    text = methods_paragraph(known["op"], clean.info["proc_history"][0]["max_info"])[0]
    assert "one magnetic dipole" in text and "damped least squares" in text
    with pytest.raises(SystemExit):
        main(["filter", "--help"])
    assert "or damped" in " ".join(capsys.readouterr().out.split())


def test_every_argument_has_a_flag_for_advice_to_name():
    flags = _make_parser()[1]["filter"]
    assert default_arguments().keys() <= flags.keys()
    for value, flag in ((True, "--subtract-tones"), (False, "--keep-tones")):
        assert as_flag(flags, "subtract_tones", value) == flag
    assert as_flag(flags, "restore", 3).endswith("apply OPERATOR IN OUT --restore 3")

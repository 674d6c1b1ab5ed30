"""Every name, argument and flag that was released still works."""

import inspect
import json
from functools import reduce
from pathlib import Path

import pytest

import mne_mssss as ms
import mne_mssss.nulling
from mne_mssss.cli import main

RELEASED = json.loads(
    (Path(__file__).parent / "data/released-interface.json").read_text()
)


def test_names_and_arguments():
    for name, released in RELEASED["names"].items():
        member = reduce(getattr, name.split("."), ms)
        if released:
            now = list(inspect.signature(member).parameters)
            positional = [x for x in released if x[0] != "*" and x != "kwargs"]
            assert now[: len(positional)] == positional, name
            assert {x.lstrip("*") for x in released} <= set(now), name


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    shown = capsys.readouterr().out.replace(",", " ").split()
    assert set(RELEASED["flags"][command]) <= set(shown)

"""Every name, argument, default and flag that was released is still there."""

import json

from interface import FILE, current


def test_names_arguments_and_defaults():
    now = current()
    for name, released in json.loads(FILE.read_text()).items():
        positional = [x for x in released if x[0] != "*"]
        assert now[name][: len(positional)] == positional, name
        assert {x.lstrip("*") for x in released} <= {
            x.lstrip("*") for x in now[name]
        }, name
        added = [x for x in now[name] if x not in released and f"*{x}" not in released]
        assert all("=" in x for x in added), f"{name} needs more than it did"

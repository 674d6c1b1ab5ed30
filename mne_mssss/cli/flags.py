"""Saying in flags what the package says in Python's arguments."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

_VALUE = r"""(?:"[^"]*"|'[^']*'|\[?\([^)]*\)\]?|[\w.]*\w)?"""
# "origin" or "threshold" names an argument, and not the thing, only in these places.
_BEFORE_PLAIN_NAME = "|".join(
    [
        "^",
        *(
            f"(?<={x} )"
            for x in (
                ":",
                "Unknown",
                "[Ll]eave",
                "raise",
                "[Ll]ower",
                "_order and",
                "Check",
            )
        ),
    ]
)
_AFTER_PLAIN_NAME = (
    r"(?= out\b|, or use|[,.] | must | has no | goes | and |\.$| ['\"(\[])"
)


@dataclass(frozen=True)
class Speller:
    """Rewrites messages for the command line.

    Attributes
    ----------
    flags : dict of str
        The flag of each argument.
    verbatim : list of str
        The user's own words, such as paths, which stay as they are.
    """

    flags: Mapping[str, str] = field(default_factory=dict)
    verbatim: Sequence[str] = ()

    def _flag(self, match: re.Match[str]) -> str:
        name = match["assigned"] or match["bare"] or match["plain"]
        if name not in self.flags:
            return match[0]
        value = re.sub(r"[\"'()\[\],]", "", match["value"] or "")
        value = {"True": "", "False": "none", "None": "none"}.get(value, value)
        if match["value"] == "()":
            value = '""'
        return f"{self.flags[name]} {value}".strip()

    def __call__(self, message: str) -> str:
        """Return the message with ``st_duration=10`` as ``--st-duration 10``."""
        kept = sorted(filter(None, self.verbatim), key=len, reverse=True)
        pattern = "|".join(
            [
                *(rf"(?<!\w){re.escape(word)}(?!\w)" for word in kept),
                rf"(?<![\w./-])(?P<assigned>\w+)=(?P<value>{_VALUE})",
                r"""(?<![\w./"'-])(?P<bare>[a-z]+(?:_[a-z]+)+)(?![\w/"']|\.\w)""",
                rf"(?:{_BEFORE_PLAIN_NAME})(?P<plain>[a-z]+){_AFTER_PLAIN_NAME}",
            ]
        )
        return re.sub(pattern, self._flag, message)

"""The ``mne-mssss`` command: its arguments, and errors as one line."""

import argparse
import sys
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NoReturn

from .. import __version__
from .._utils.arguments import spelled
from .._utils.process import share_one_heap, stopping_cleanly, tolerate_console
from ..registry import BASES, DEFAULT_METHOD, EXTERNAL_BASES, PRESETS, SOLVERS
from .terminal import FAILED, INTERRUPTED, as_flag, error_line, plain_warnings


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"mne-mssss: error: {message} (see {self.prog} --help)\n")


def _either(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} or {last}"


def _number_or_auto(word: str) -> float | str:
    return word if word == "auto" else float(word)


def _add_filter_options(
    parser: argparse.ArgumentParser, method: str = DEFAULT_METHOD
) -> None:
    """Add the flags that are arguments of maxwell_filter_extended."""
    group = parser.add_argument_group("filter")

    def add(flag: str, text: str, **kwargs: Any) -> None:
        group.add_argument(flag, help=text, default=argparse.SUPPRESS, **kwargs)

    file: dict[str, Any] = {"metavar": "FILE"}
    many: dict[str, Any] = {"action": "append"}
    files = file | many
    off: dict[str, Any] = {"action": "store_false"}
    count: dict[str, Any] = {"type": int, "metavar": "N"}
    number: dict[str, Any] = {"type": float, "metavar": "X"}
    xyz: dict[str, Any] = {"type": float, "nargs": 3, "metavar": ("X", "Y", "Z")}
    pair: dict[str, Any] = {"type": float, "nargs": 2, "metavar": ("FROM", "TO")}
    add("--method", f"{_either(PRESETS)} (default {method})")
    add("--basis", _either(BASES))
    add("--ext-basis", _either(EXTERNAL_BASES))
    add("--solver", _either(SOLVERS))
    add("--origin", "in metres; repeat it for msss", **many, **xyz)
    add("--coord-frame", "head or meg")
    add("--int-order", "repeat it for an order per origin", **many, **count)
    add("--ext-order", "order of the external expansion", **count)
    add("--regularize", "in (default), in_argmax or none")
    add("--threshold", "smallest singular value kept by msss", **number)
    add("--bad-condition", "error, warning, info or ignore")
    add("--mag-scale", "a number, or auto", type=_number_or_auto, metavar="X")
    add("--ignore-ref", "pass reference sensors through", action="store_true")
    add(
        "--calibration", "a .dat or .tsv file, or none to ignore the file's own", **file
    )
    add("--cross-talk", "cross-talk matrix, or none to ignore the file's own", **file)
    add("--st-duration", "tSSS window in seconds", **number)
    add("--st-correlation", "tSSS correlation limit (default 0.98)", **number)
    add("--st-only", "apply the temporal projection alone", action="store_true")
    add("--no-st-overlap", "abut tSSS windows", dest="st_overlap", action="store_false")
    add("--no-st-fixed", "tSSS after movement compensation", dest="st_fixed", **off)
    add("--auto-bad", "search strictly for bad channels first", action="store_true")
    add("--no-auto-bad", "take every unmarked channel as good", dest="auto_bad", **off)
    add("--bad-limit", "the limit of that search (default 7, or 3 for OPMs)", **number)
    add("--keep-bads", "leave reconstructed channels marked bad", action="store_true")
    add("--gof-limit", "least goodness of a coil's fit (default 0.98)", **number)
    add("--dist-limit", "largest error of a coil in metres (default 0.005)", **number)
    add(
        "--keep-tones",
        "leave the coils' tones in",
        dest="subtract_tones",
        action="store_false",
    )
    add("--subtract-tones", "or take them out", action="store_true")
    add("--mc-interp", "hann (default), linear or zero")
    add("--destination", "a recording whose position to take, mean or default", **file)
    add("--destination-xyz", "or a position, in metres", dest="destination", **xyz)
    add("--skip-by-annotation", "repeat for each", action="append", metavar="TEXT")
    add("--empty-room", "an empty-room recording, or its -cov.fif", **file)
    add("--n-room-components", "components taken from it (default 8)", **count)
    add("--room-band", "more from this band, in Hz", dest="room_bands", **pair, **many)
    add("--n-band-components", "from each such band (default 3)", **count)
    add("--ext-patterns", "projectors, as patterns of interference", **file)
    add("--extended-proj", "projectors to add to the external basis", **file)
    add("--noise-cov", "noise for foster: otp, sns or a -cov.fif", metavar="SOURCE")
    add("--noise-diag", "use only its diagonal", action="store_true")
    add("--baseline", "or take it from this stretch, in seconds", **pair)
    add("--noise-ratio", "or its ratio to the signal, with no covariance", **number)
    add("--prior", "for foster: a forward solution of known sources", **file)
    add("--n-sweeps", "sweeps of the iterative solver (default 10)", **count)
    add("--shrinkage", "for auto: 1 cleans more, and loses weak signals", **number)
    add("--band-edge", "for auto, in Hz; repeat", dest="band_edges", **number, **many)
    add("--keep", "for auto: eyes, heart or muscle; repeat for each", **many)
    add("--protect", "for auto: dipoles (.dip or .bdip) to keep at unit gain", **file)
    add(
        "--steady",
        "for auto: one filter for all times",
        dest="follow_time",
        action="store_false",
    )
    add("--projectors", "add projectors for forward models", action="store_true")
    add("--forward", "a forward solution, as the brain's lead fields", **file)
    add("--bem", "inner skull or scalp surfaces; repeat for each", **files)
    add("--trans", "the head-to-MRI transform", **file)
    add("--subject", "a FreeSurfer subject")
    add("--subjects-dir", "FreeSurfer's folder of subjects", metavar="DIR")


def _add_wearable_commands(commands: Any) -> None:
    def command(name: str, text: str, output: str) -> Any:
        parser = commands.add_parser(name, help=text, allow_abbrev=False)
        parser.add_argument(
            "input", metavar="IN", help="the recording with the coils on"
        )
        parser.add_argument("output", metavar="OUT", help=output)
        parser.add_argument("--plot", metavar="PNG", help="save a figure of the result")
        parser.add_argument(
            "--overwrite", action="store_true", help="replace earlier outputs"
        )
        return parser.add_argument

    add = command(
        "calibrate", "calibrate wearable sensors by known coils", "a .tsv table"
    )
    add("--coils", required=True, help="halo, or a table with x, y, z, mx, my and mz")
    add("--drive", nargs="+", metavar="NAME", help="the coils' voltages")
    add("--frequencies", type=float, nargs="+", metavar="HZ", help="or just these")
    add("--volts", type=float, default=1.0, metavar="X", help="and their peak voltage")
    add("--trigger", metavar="NAME", help="with one drive: rises at each coil's start")
    add(
        "--radius", type=float, metavar="X", help="the HALO's, in metres (default 0.12)"
    )
    add = command("locate-head", "locate the head by coils on it", "a -trans.fif file")
    add(
        "--frequencies",
        type=float,
        nargs="+",
        metavar="HZ",
        help="of coils that run at once",
    )
    add(
        "--drive",
        nargs="+",
        metavar="NAME",
        help="or the channel of each coil's voltage",
    )
    add("--dig", metavar="FILE", help="a file with the digitised coils, or fiducials")
    add("--calibration", metavar="TSV", help="the sensors' calibration")
    add(
        "--gof-limit",
        type=float,
        default=0.9,
        metavar="X",
        help="least goodness (default 0.9)",
    )


def _add_study_command(commands: Any) -> None:
    text = "filter a BIDS data set, and tell whom to look at"
    parser = commands.add_parser("study", help=text, allow_abbrev=False)
    add, switch = parser.add_argument, partial(parser.add_argument, action="store_true")
    add("bids", metavar="BIDS", help="the data set")
    add("output", metavar="OUT", help="the folder of the derivative")
    levels = ("participant", "group")
    add(
        "level",
        nargs="?",
        choices=levels,
        help="group only rewrites the table and the report",
    )
    labels: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "LABEL"}
    add(
        "--participant-label",
        "--participant_label",
        dest="subjects",
        **labels,
        help="only these subjects",
    )
    add("--task", dest="tasks", **labels, help="only the runs of these tasks")
    switch("--dry-run", help="print the plan, and write nothing")
    add(
        "--jobs", dest="n_jobs", type=int, default=1, metavar="N", help="visits at once"
    )
    add("--scheduler", metavar="ADDRESS", help="or do them on this Dask cluster")
    switch("--no-head-pos", help="do not follow the head's coils")
    switch("--quiet", help="print only the runs to look at")
    add = parser.add_argument_group("wearable sessions").add_argument
    names: dict[str, Any] = {"nargs": "+", "metavar": "NAME"}
    add("--calibration-task", metavar="TASK", help="that of the calibration runs")
    add("--coils", help="halo, or a table with x, y, z, mx, my and mz")
    add("--drive", **names, help="those coils' voltages")
    add("--trigger", metavar="NAME", help="with one drive: rises at each coil's start")
    add("--head-task", metavar="TASK", help="that of the runs with coils on the head")
    add("--frequencies", type=float, nargs="+", metavar="HZ", help="of those coils")
    add("--head-drive", **names, help="or their voltages")
    add(
        "--motion-trigger", metavar="NAME", help="the channel that is high in a capture"
    )
    add("--motion-body", metavar="NAME", help="the tracked point on the helmet")
    _add_filter_options(parser, "auto")


def _index_or_name(word: str) -> int | str:
    return int(word) if word.isdecimal() else word


def _add_file_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that name what is read and written, whatever the filter is."""
    add, switch = parser.add_argument, partial(parser.add_argument, action="store_true")
    given = partial(add, default=argparse.SUPPRESS, metavar="FILE")
    add("inputs", nargs="+", metavar="IN", help="any recording that MNE reads")
    add("output", metavar="OUT", help="a .fif file, or an existing folder")
    switch("--overwrite", help="replace earlier outputs, and no other file")
    given("--bads", nargs="+", metavar="NAME", help="names, or numbers as 0113")
    add("--report", metavar="HTML", help="write a quality report (or to this folder)")
    switch("--check", help="print a verdict on each file, and a table of several")
    add("--operator", metavar="H5", help="save the operator (or to this folder)")
    add("--save-head-pos", metavar="POS", help="save the positions (or to this folder)")
    add("--split-size", default="2GB", metavar="SIZE", help="file limit (default 2GB)")
    add("--jobs", type=int, default=1, metavar="N", help="files to filter at once")
    switch("--quiet", help="print only warnings and errors")
    given("--dev-head-t", help="the head's position, as from locate-head")
    given("--dig", help="take the digitisation from this file")
    given("--head-pos", action="append", help="chpi, or a .pos file for each input")
    add(
        "--motion",
        action="append",
        default=[],
        metavar="CSV",
        help="a motion capture for each input",
    )
    add("--motion-trigger", metavar="NAME", help="the channel that is high during it")
    add("--motion-start", type=float, metavar="X", help="or when it starts, in seconds")
    add("--motion-body", metavar="NAME", help="the rigid body on the helmet")
    add("--motion-euler", metavar="ORDER", help="that of its Euler angles, such as ZYX")


def _make_parser() -> tuple[argparse.ArgumentParser, dict[str, dict[str, str]]]:
    """Return the parser, and for each command the flag of each argument."""
    parser = _Parser(prog="mne-mssss", description="Extended Maxwell filtering of MEG.")
    parser.add_argument(
        "--version", action="version", version=f"%(prog)s {__version__}"
    )
    commands = parser.add_subparsers(dest="command", required=True)
    # Abbreviated flags would stop working when a similar flag is added.
    run = commands.add_parser("filter", help="filter recordings", allow_abbrev=False)
    _add_file_options(run)
    visits = partial(
        run.add_mutually_exclusive_group().add_argument, action="store_true"
    )
    visits("--together", help="a subject's inputs are one visit, at one head position")
    visits("--apart", help="fit each input by itself, even the runs of one visit")
    _add_filter_options(run)
    text = "filter recordings with a saved operator, and overrule it"
    again = commands.add_parser("apply", help=text, allow_abbrev=False)
    again.add_argument("saved", metavar="OPERATOR", help="as --operator has saved it")
    _add_file_options(again)
    picks: dict[str, Any] = {"nargs": "+", "action": "extend", "type": _index_or_name}
    for flag, text in (("--restore", "put back"), ("--remove", "take out")):
        text = f"components to {text}: numbers, or names such as eyes"
        again.add_argument(flag, **picks, default=[], metavar="WHICH", help=text)
    _add_study_command(commands)
    _add_wearable_commands(commands)

    demo = commands.add_parser(
        "demo", help="clean a simulated recording", allow_abbrev=False
    )
    demo.add_argument(
        "--output", metavar="PNG", help="the picture (default mne-mssss-demo.png)"
    )
    demo.add_argument("--overwrite", action="store_true", help="replace that file")
    return parser, {name: _flags(own) for name, own in commands.choices.items()}


def _flags(parser: argparse.ArgumentParser) -> dict[str, str]:
    """Return the flag of each argument, and of each value that a switch sets."""
    actions = [x for x in parser._actions[::-1] if x.option_strings]
    switches = {
        f"{x.dest}={x.const}": x.option_strings[-1] for x in actions if not x.nargs
    }
    return switches | {x.dest: x.option_strings[-1] for x in actions}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    share_one_heap()
    tolerate_console()
    parser, flags = _make_parser()
    arguments = vars(parser.parse_args(argv))
    spelling = partial(as_flag, flags[arguments["command"]])
    try:
        # MNE takes a second to import, so it waits until there is work.
        with spelled(spelling), plain_warnings(), stopping_cleanly():
            if (command := arguments.pop("command")) == "demo":
                from .demo import run_demo

                return run_demo(**arguments)
            if command == "study":
                from .study import run_study_command

                return run_study_command(arguments, spelling)
            if command not in ("filter", "apply"):
                from .wearable import run_calibrate, run_locate_head

                return (run_calibrate if command == "calibrate" else run_locate_head)(
                    arguments
                )
            from .filter import filter_files

            return filter_files(arguments, spelling)
    except KeyboardInterrupt:
        print("mne-mssss: interrupted; no unfinished file was kept", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        print(error_line(error), file=sys.stderr)
        return FAILED

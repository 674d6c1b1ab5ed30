"""The methods paragraph: what a filter did, and the call that does it again."""

import re
from collections.abc import Iterator
from typing import Any

from .._utils.log import millimetres
from ..forward.patterns import n_harmonics
from ..movement.trajectory import CHPI
from ..operator.fitted import FittedFilter
from ..operator.maxwell_operator import MaxwellOperator, fitted_of
from ..operator.record import is_placeholder
from ..registry import BASES, ESSS, EXTERNAL_BASES, MNE, SOLVERS, SSS, TSSS
from ..steps.recorded import (
    CoilTones,
    HeaderPose,
    MotionSubtraction,
    MovementCompensation,
)

_FRAMES = {"head": "head", "meg": "device"}
_REMOVED = {
    "room": "distant sources",
    "heart": "the heart",
    "eyes": "blinks and eye movements",
    "muscle": "muscles",
    "metal": "magnetised metal",
    "movement": "the sensors' movement in the room's field",
    "coils": "head-position coils",
    "near source": "other sources near the head",
    "sensor": "single sensors",
    "unknown": "sources that could not be identified",
}


def _as_code(name: str, value: object) -> str:
    """Write an argument; data go by the argument's name."""
    return name if is_placeholder(value) else repr(value)


def _call(fitted: FittedFilter) -> str:
    given, named = fitted.record.parameters, fitted.record.user_specified
    if named is None:
        named = [name for name, x in given.items() if x is not None and x != []]
        if fitted.pose is None:
            named.remove("coord_frame")  # the device frame was no choice
    moving = [x for x in ("head_pos", "motion") if given.get(x) is not None]
    code = {x: _as_code(x, given[x]) for x in ("method", *named, *moving)}
    start, changes = "maxwell_filter_extended(raw", fitted.record.changes
    if fitted.record.runs:
        start = "maxwell_filter_runs(raws"
        code |= {x: x for x in ("head_pos", "motion") if x in code}
        code |= {"return_operator": "True"} if changes else {}
    elif changes:
        start = "fit_maxwell_operator(raw"
    call = f"{start}, {', '.join(f'{name}={x}' for name, x in code.items())})"
    if not changes:
        return call
    edited = f".{'.'.join(changes)}.apply(raw)"
    if fitted.record.runs:
        return f"[op{edited} for op, raw in zip({call}[1], raws)]"
    return call + edited


def _fit(fitted: FittedFilter) -> Iterator[str]:
    if len(runs := fitted.record.runs or ()) > 1:
        yield f"One filter was fitted to {len(runs)} runs, of {sum(runs):.0f} s in all."
    yield from fitted.record.details
    if (motion := fitted.step(MotionSubtraction)) and motion.artefact:
        yield motion.artefact.sentence
    found = {name for band in fitted.findings for name in band.removed}
    if removed := [words for name, words in _REMOVED.items() if name in found]:
        yield (
            "Components were removed that, by their fields and waveforms, were "
            f"attributed to: {'; '.join(removed)}."
        )


def _expansion(op: MaxwellOperator, spatial: dict[str, Any]) -> list[str]:
    given = op.parameters
    outside = re.sub(r" \(.*\)", "", EXTERNAL_BASES[given["ext_basis"]].description)
    places = " and ".join(millimetres(origin, 2) for origin in op.origins)
    sentences = [
        f"The internal basis was {BASES[given['basis']].description}, centred at "
        f"{places} in the {_FRAMES[given['coord_frame']]} frame.",
        f"The external basis was {outside} of order {spatial['out_order']}.",
    ]
    count = n_harmonics(spatial["in_order"]) + n_harmonics(spatial["out_order"])
    if added := int(sum(spatial["components"][count:])):
        sentences.append(
            f"It was extended by {added} measured patterns (Helle et al., 2021)."
        )
    return sentences


def _over_time(op: MaxwellOperator, temporal: dict[str, Any]) -> list[str]:
    given, fitted, sentences = op.parameters, fitted_of(op), []
    if temporal:
        sentences.append(
            "Nearby artefacts were removed by tSSS (Taulu & Simola, 2006) with "
            f"{'half-overlapping' if given['st_overlap'] else 'abutting'} windows of "
            f"{temporal['buflen']:g} s and a correlation limit of "
            f"{temporal['subspcorr']:g}."
        )
    if fitted.step(HeaderPose):
        sentences.append("The head's position in the header was replaced.")
    if given["head_pos"] == CHPI:
        sentences.append("The head's position was followed by its coils.")
    if fitted.step(CoilTones):
        sentences.append("The coils' tones were fitted and subtracted.")
    if fitted.step(MovementCompensation):
        sentences.append(
            f"Head movement was compensated, with {given['mc_interp']} interpolation."
        )
    if (destination := fitted.header.destination) is not None:
        shift = millimetres(destination[:3, 3])
        sentences.append(
            f"The data were reconstructed with the device origin at {shift} in "
            "the head frame."
        )
    if edges := op.band_edges or [x for x in op.matrix_band if 0 < x < 1e9]:
        sentences.append(
            f"The bands divided at {', '.join(f'{x:g}' for x in edges)} Hz each had "
            "their own filter."
        )
    return sentences


def _for_any_subject(op: MaxwellOperator, max_info: dict[str, Any]) -> list[str]:
    """Return the sentences between the first and the last, without a run's figures."""
    given, fitted = op.parameters, fitted_of(op)
    outside = re.sub(r" \(.*\)", "", EXTERNAL_BASES[given["ext_basis"]].description)
    own = [*fitted.record.details, *_over_time(op, max_info["max_st"])]
    is_cited = any("Helle" in x for x in _expansion(op, max_info["sss_info"]))
    used = {
        "It was extended by measured patterns (Helle et al., 2021).": is_cited,
        f"Moments were estimated by {SOLVERS[given['solver']].description}.": True,
        "One filter was fitted to all the runs of a visit.": True,
        "The field that the sensors read by moving through the room was modelled from "
        "a motion capture, and subtracted.": fitted.step(MotionSubtraction),
        "The data were reconstructed at one head position for the visit.": (
            fitted.header.destination is not None
        ),
        "Bad channels were reconstructed.": op.bads,
        "Some components were kept or removed by the analyst's "
        "decision.": fitted.record.changes,
    }
    return [
        f"The internal basis was {BASES[given['basis']].description}, and the external "
        f"one {outside} of order {max_info['sss_info']['out_order']}.",
        *(sentence for sentence, is_used in used.items() if is_used),
        *(
            re.sub(r" \(\d+\)", "", x)
            for x in own
            if not x.startswith(
                ("The data were rec", "The bands", "The head's position in")
            )
        ),
    ]


def methods_sentences(
    op: MaxwellOperator, max_info: dict[str, Any], is_general: bool = False
) -> tuple[list[str], list[str]]:
    """Return the sentences and the works they cite, given the data's own record.

    Those that are general hold for any subject who was treated alike.
    """
    given, versions, fitted = op.parameters, op.versions, fitted_of(op)
    basis, solver = BASES[given["basis"]], SOLVERS[given["solver"]]
    sentences = [
        "MEG data were Maxwell filtered (Taulu & Kajola, 2005) with mne-mssss "
        f"{versions['mne-mssss']} and MNE-Python {versions['mne']} (Gramfort et al., "
        "2013)."
    ]
    sentences += (
        _for_any_subject(op, max_info)
        if is_general
        else [
            *_expansion(op, max_info["sss_info"]),
            f"Moments were estimated by {solver.description}.",
            *_fit(fitted),
            *_over_time(op, max_info["max_st"]),
        ]
    )
    projectors = fitted.header.projs(op.ch_names)
    for used, sentence in (
        (max_info["sss_cal"], "Fine calibration was applied."),
        (max_info["sss_ctc"], "Cross-talk was corrected."),
        (given.get("auto_bad"), "Bad channels were searched for automatically."),
        (
            op.bads and not is_general,
            f"Bad channels ({', '.join(op.bads)}) were reconstructed.",
        ),
        (
            projectors and not is_general,
            f"{len(projectors)} projectors went with the data, for forward models.",
        ),
    ):
        sentences += [sentence] if used else []
    if not is_general:
        sentences += [
            f"The filtered data had rank {op.rank}.",
            f"The call was {_call(fitted)}.",
        ]
    cited, text = (
        {SSS, TSSS, ESSS, MNE, *basis.references, *solver.references},
        " ".join(sentences),
    )
    return sentences, sorted(
        (entry for key, entry in cited if key in text), key=str.lower
    )


def methods_paragraph(
    op: MaxwellOperator, max_info: dict[str, Any]
) -> tuple[str, list[str]]:
    """Return the paragraph of one run, and the works it cites."""
    sentences, references = methods_sentences(op, max_info)
    return " ".join(sentences), references

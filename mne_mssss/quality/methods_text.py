"""A paragraph that describes a filter, for the methods section of a paper."""

from typing import Any

from .._registry import BASES, SOLVERS
from .._utils.references import ESSS, SSS, TSSS
from ..operator.maxwell_operator import MaxwellOperator


def methods_paragraph(
    op: MaxwellOperator, max_info: dict[str, Any]
) -> tuple[str, list[str]]:
    """Return the paragraph and the works it cites, given the data's own record."""
    given, versions = op.parameters, op.versions
    basis, solver = BASES[given["basis"]], SOLVERS[given["solver"]]
    sentences = [
        (
            "MEG data were Maxwell filtered (Taulu & Kajola, 2005) with mne-mssss "
            f"{versions['mne-mssss']} and MNE-Python {versions['mne']}."
        ),
        (
            f"The internal basis was {basis.description}, and the external basis"
            f" had order {max_info['sss_info']['out_order']}."
        ),
        f"Moments were estimated by {solver.description}.",
    ]
    spatial = max_info["sss_info"]
    n_harmonics = sum((spatial[key] + 1) ** 2 - 1 for key in ("in_order", "out_order"))
    if added := int(sum(spatial["components"][n_harmonics:])):
        sentences.append(
            f"The external basis was extended by {added} measured patterns (Helle et "
            "al., 2021)."
        )
    if temporal := max_info["max_st"]:
        sentences.append(
            "Nearby artefacts were removed by tSSS (Taulu & Simola, 2006) with "
            f"{temporal['buflen']:g} s windows and a correlation limit of "
            f"{temporal['subspcorr']:g}."
        )
    for used, sentence in (
        (max_info["sss_cal"], "Fine calibration was applied."),
        (max_info["sss_ctc"], "Cross-talk was corrected."),
        (given["head_pos"], "Head movement was compensated."),
        (given["destination"], "The data were moved to a common head position."),
        (
            op.band_edges,
            f"Each of {len(op.band_edges) + 1} frequency bands had its own filter.",
        ),
        (op.bads, f"Bad channels ({len(op.bads)}) were reconstructed."),
    ):
        sentences += [sentence] if used else []
    text = " ".join([*sentences, f"The filtered data had rank {op.rank}."])
    cited = {SSS, TSSS, ESSS, *basis.references, *solver.references}
    return text, sorted(entry for key, entry in cited if key in text)

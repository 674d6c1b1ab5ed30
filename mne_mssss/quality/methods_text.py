"""A paragraph that describes a filter, for the methods section of a paper."""

from typing import Any

from ..operator.maxwell_operator import MaxwellOperator

_REFERENCES = {
    "Taulu & Kajola, 2005": (
        "Taulu S, Kajola M (2005). Presentation of electromagnetic "
        "multichannel data: the signal space separation method. J Appl Phys 97, 124905."
    ),
    "Taulu & Simola, 2006": (
        "Taulu S, Simola J (2006). Spatiotemporal signal space "
        "separation method for rejecting nearby interference in MEG measurements. Phys "
        "Med Biol 51, 1759–1768."
    ),
    "Helle et al., 2021": (
        "Helle L, Nenonen J, Larson E, Simola J, Parkkonen L, Taulu "
        "S (2021). Extended signal-space separation method for improved interference "
        "suppression in MEG. IEEE Trans Biomed Eng 68, 2211–2221."
    ),
    "Holmes et al., 2023": (
        "Holmes N, Bowtell R, Brookes MJ, Taulu S (2023). An "
        "iterative implementation of the signal space separation method for "
        "magnetoencephalography systems with low channel counts. Sensors 23, 6537."
    ),
    "McPherson, 2025": (
        "McPherson A (2025). Improving the methodology and "
        "instrumentation for on-scalp magnetoencephalography (MEG). Dissertation, "
        "University of Washington."
    ),
    "Foster, 1961": (
        "Foster M (1961). An application of the Wiener-Kolmogorov "
        "smoothing theory to matrix inversion. J Soc Ind Appl Math 9, 387–392."
    ),
}
_BASES = {
    "spherical": "vector spherical harmonics",
    "multi": "spherical harmonics about several origins (McPherson, 2025)",
    "spheroidal": "prolate spheroidal harmonics (McPherson, 2025)",
    "leadfield": "the lead fields of sources in the brain",
}
_SOLVERS = {
    "pinv": "least squares",
    "iterative": "fitting one order at a time (Holmes et al., 2023)",
    "foster": "Foster's inverse (Foster, 1961; McPherson, 2025)",
    "learned": (
        "Foster's inverse (Foster, 1961) with covariances learned from the "
        "recording, a method of mne-mssss that has not been peer reviewed"
    ),
}


def methods_paragraph(
    op: MaxwellOperator, max_info: dict[str, Any]
) -> tuple[str, list[str]]:
    """Return the paragraph and the works it cites, given the data's own record."""
    given, versions = op.parameters, op.versions
    sentences = [
        (
            "MEG data were Maxwell filtered (Taulu & Kajola, 2005) with mne-mssss "
            f"{versions['mne-mssss']} and MNE-Python {versions['mne']}."
        ),
        (
            f"The internal basis was {_BASES[given['basis']]}, and the external basis"
            f" had order {max_info['sss_info']['out_order']}."
        ),
        f"Moments were estimated by {_SOLVERS[given['solver']]}.",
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
    return text, sorted(entry for key, entry in _REFERENCES.items() if key in text)

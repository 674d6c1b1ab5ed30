"""The works that more than one part cites."""

from typing import NamedTuple


class Reference(NamedTuple):
    """How a work is cited in a sentence, and its entry in a list of references."""

    key: str
    entry: str


SSS = Reference(
    "Taulu & Kajola, 2005",
    "Taulu S, Kajola M (2005). Presentation of electromagnetic multichannel data: the "
    "signal space separation method. J Appl Phys 97, 124905.",
)
TSSS = Reference(
    "Taulu & Simola, 2006",
    "Taulu S, Simola J (2006). Spatiotemporal signal space separation method for "
    "rejecting nearby interference in MEG measurements. Phys Med Biol 51, 1759–1768.",
)
ESSS = Reference(
    "Helle et al., 2021",
    "Helle L, Nenonen J, Larson E, Simola J, Parkkonen L, Taulu S (2021). Extended "
    "signal-space separation method for improved interference suppression in MEG. "
    "IEEE Trans Biomed Eng 68, 2211–2221.",
)
MCPHERSON = Reference(
    "McPherson, 2025",
    "McPherson A (2025). Improving the methodology and instrumentation for on-scalp "
    "magnetoencephalography (MEG). Dissertation, University of Washington.",
)
FOSTER = Reference(
    "Foster, 1961",
    "Foster M (1961). An application of the Wiener-Kolmogorov smoothing theory to "
    "matrix inversion. J Soc Ind Appl Math 9, 387–392.",
)

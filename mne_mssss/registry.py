"""The bases, solvers and presets that ``method`` names, and the works they cite.

Nothing heavy is imported here, so that the command line's help can list them at once.
"""

from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import Any, NamedTuple

DEFAULT_METHOD = "sss"


class Registry(Mapping[str, Any]):
    """Classes by name, each imported when it is first needed."""

    def __init__(self, **places: str) -> None:
        self._entries: dict[str, Any] = dict(places)

    def add(self, name: str, part: type) -> None:
        """Register a class from outside the package."""
        self._entries[name] = part

    def __getitem__(self, name: str) -> Any:
        if not isinstance(entry := self._entries[name], str):
            return entry
        module, _, attribute = entry.rpartition(".")
        return getattr(import_module(f"{__package__}.{module}"), attribute)

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


class Preset(NamedTuple):
    """What a ``method`` stands for. ``matches_mne`` promises MNE's numbers."""

    basis: str
    solver: str
    ext_basis: str = "spherical"
    needs_room: bool = False
    matches_mne: bool = False


BASES = Registry(
    spherical="fit.bases.Spherical",
    multi="fit.bases.MultiOrigin",
    spheroidal="fit.bases.Spheroidal",
    leadfield="fit.bases.LeadField",
)
EXTERNAL_BASES = Registry(
    spherical="fit.bases.Spherical", spheroidal="fit.bases.Spheroidal"
)
SOLVERS = Registry(
    pinv="fit.solvers.LeastSquares",
    iterative="fit.solvers.Iterative",
    foster="fit.foster.Foster",
    orthogonal="fit.solvers.Orthogonal",
    learned="auto.solver.Learned",
)
PRESETS = {
    "sss": Preset("spherical", "pinv", matches_mne=True),
    "esss": Preset("spherical", "pinv", needs_room=True),
    "msss": Preset("multi", "pinv"),
    "spheroidal": Preset("spheroidal", "pinv"),
    "iterative": Preset("spherical", "iterative"),
    "foster": Preset("spherical", "foster"),
    "amm": Preset("spheroidal", "orthogonal", ext_basis="spheroidal"),
    "auto": Preset("leadfield", "learned"),
}


class Reference(NamedTuple):
    """How a work is cited in a sentence, and its entry in a list of references."""

    key: str
    entry: str


SSS = Reference(
    "Taulu & Kajola, 2005",
    "Taulu S, Kajola M (2005). Presentation of electromagnetic multichannel data: the "
    "signal space separation method. J Appl Phys 97, 124905. doi:10.1063/1.1935742",
)
TSSS = Reference(
    "Taulu & Simola, 2006",
    "Taulu S, Simola J (2006). Spatiotemporal signal space separation method for "
    "rejecting nearby interference in MEG measurements. Phys Med Biol 51, 1759–1768. "
    "doi:10.1088/0031-9155/51/7/008",
)
ESSS = Reference(
    "Helle et al., 2021",
    "Helle L, Nenonen J, Larson E, Simola J, Parkkonen L, Taulu S (2021). Extended "
    "signal-space separation method for improved interference suppression in MEG. "
    "IEEE Trans Biomed Eng 68, 2211–2221. doi:10.1109/TBME.2020.3040373",
)
MCPHERSON = Reference(
    "McPherson, 2025",
    "McPherson A (2025). Improving the methodology and instrumentation for on-scalp "
    "magnetoencephalography (MEG). Dissertation, University of Washington.",
)
MSSS = Reference(
    "McPherson et al., 2025",
    "McPherson AN, Fahmy I, Larson E, Yeo WJ, Holmes N, Taulu S (2025). Refined signal "
    "space separation methods for on-scalp MEG systems. Phys Med Biol. "
    "doi:10.1088/1361-6560/ade6ba",
)
FOSTER_FOR_MEG = Reference(
    "McPherson et al., 2026",
    "McPherson A, et al. (2026). Noise optimization of basic signal component "
    "extraction for cryogenic and on-scalp magnetoencephalography (MEG). bioRxiv. "
    "doi:10.64898/2026.07.21.739883",
)
FOSTER = Reference(
    "Foster, 1961",
    "Foster M (1961). An application of the Wiener-Kolmogorov smoothing theory to "
    "matrix inversion. J Soc Ind Appl Math 9, 387–392. doi:10.1137/0109031",
)
MNE = Reference(
    "Gramfort et al., 2013",
    "Gramfort A, Luessi M, Larson E, et al. (2013). MEG and EEG data analysis with "
    "MNE-Python. Front Neurosci 7, 267. doi:10.3389/fnins.2013.00267",
)
OTP = Reference(
    "Larson & Taulu, 2018",
    "Larson E, Taulu S (2018). Reducing sensor noise in MEG and EEG recordings using "
    "oversampled temporal projection. IEEE Trans Biomed Eng 65, 1002–1013. "
    "doi:10.1109/TBME.2017.2734641",
)
SNS = Reference(
    "de Cheveigné & Simon, 2008",
    "de Cheveigné A, Simon JZ (2008). Sensor noise suppression. J Neurosci Methods "
    "168, 195–202. doi:10.1016/j.jneumeth.2007.09.012",
)

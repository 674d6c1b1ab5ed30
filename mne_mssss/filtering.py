"""The entry points."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, cast, overload

import mne
from mne.io import BaseRaw
from numpy.typing import ArrayLike

from ._utils.arguments import arg, check_flags, check_type, is_keyword
from ._utils.threads import call_context
from ._utils.types import (
    DATA_TYPES,
    Baseline,
    Bem,
    Data,
    Destination,
    FieldPatterns,
    HeadPositions,
    PathLike,
    Verbose,
)
from .data.lazy import readable
from .data.recording import DEFAULT_SKIPPED
from .fit.grouping import note_separate_fit
from .fit.options import resolve_options
from .fit.run import apply_fit, filter_for_run, fit_run, prepare_run
from .fit.visit import VisitFit, add_run_to_error
from .forward.poses import MEAN
from .forward.sensor_table import SensorCalibration
from .io.bids import read_with_side_files
from .movement.trajectory import CHPI
from .operator.maxwell_operator import MaxwellOperator
from .wearable.capture import MotionCapture

_NOT_OPTIONS = ("raw", "preload", "return_operator", "verbose", "others")


def _check_spatial(st_only: bool) -> None:
    if st_only:
        raise ValueError(
            f"{arg('st_only', True)} applies no spatial filter, so it has no operator."
        )


def maxwell_filter_extended(
    raw: Data,
    *,
    method: str = "sss",
    origin: ArrayLike | str = "auto",
    int_order: int | Sequence[int] | None = None,
    ext_order: int | None = None,
    calibration: PathLike | dict[str, Any] | SensorCalibration | bool | None = None,
    cross_talk: PathLike | dict[str, Any] | bool | None = None,
    st_duration: float | None = None,
    st_correlation: float = 0.98,
    coord_frame: str | None = None,
    destination: Destination | None = None,
    regularize: str | None = "in",
    ignore_ref: bool | None = None,
    bad_condition: str | None = None,
    head_pos: ArrayLike | PathLike | None = None,
    st_fixed: bool = True,
    st_only: bool = False,
    mag_scale: float | str | None = None,
    skip_by_annotation: str | Sequence[str] = DEFAULT_SKIPPED,
    extended_proj: Sequence[mne.Projection] = (),
    st_overlap: bool = True,
    mc_interp: str = "hann",
    basis: str | None = None,
    ext_basis: str | None = None,
    solver: str | None = None,
    threshold: float | None = None,
    forward: mne.Forward | PathLike | None = None,
    bem: Bem | None = None,
    trans: mne.Transform | PathLike | None = None,
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
    empty_room: mne.io.BaseRaw | mne.Covariance | PathLike | None = None,
    n_room_components: int | None = None,
    room_bands: ArrayLike | None = None,
    n_band_components: int | None = None,
    ext_patterns: "FieldPatterns | None" = None,
    n_sweeps: int | None = None,
    noise_cov: mne.Covariance | PathLike | None = None,
    noise_diag: bool | None = None,
    baseline: Baseline | None = None,
    noise_ratio: float | None = None,
    prior: mne.Dipole | mne.Forward | PathLike | None = None,
    shrinkage: float | None = None,
    band_edges: ArrayLike | None = None,
    keep: str | Sequence[str] | None = None,
    protect: "mne.Dipole | PathLike | ArrayLike | None" = None,
    projectors: bool | None = None,
    follow_time: bool | None = None,
    bads: Sequence[str | int] | None = None,
    dev_head_t: Destination | None = None,
    dig: PathLike | None = None,
    keep_bads: bool = False,
    auto_bad: bool | None = None,
    bad_limit: float | None = None,
    gof_limit: float = 0.98,
    dist_limit: float | None = None,
    subtract_tones: bool | None = None,
    motion: MotionCapture | None = None,
    preload: bool = True,
    return_operator: bool = False,
    verbose: Verbose = None,
    **others: Any,
) -> Any:
    """Separate the fields of the brain from interference and sensor noise.

    Every argument of :func:`mne.preprocessing.maxwell_filter` has the same meaning
    here. Where a default is None, MNE's value is used if the recording allows it,
    and a suitable one is chosen and logged if not.

    The arguments are listed below in these groups:

    - **The data and the result**: ``raw``, ``method``, ``preload``,
      ``return_operator``, ``skip_by_annotation``, ``projectors``, ``verbose``
    - **The expansion**: ``origin``, ``coord_frame``, ``int_order``, ``ext_order``,
      ``regularize``, ``bad_condition``, ``threshold``, ``basis``, ``ext_basis``,
      ``solver``
    - **The sensors**: ``calibration``, ``cross_talk``, ``mag_scale``, ``ignore_ref``,
      ``bads``, ``keep_bads``, ``auto_bad``, ``bad_limit``
    - **tSSS**: ``st_duration``, ``st_correlation``, ``st_overlap``, ``st_fixed``,
      ``st_only``
    - **Head movement**: ``head_pos``, ``destination``, ``mc_interp``, ``gof_limit``,
      ``dist_limit``, ``subtract_tones``, ``motion``
    - **The head**: ``dev_head_t``, ``dig``, ``forward``, ``bem``, ``trans``,
      ``subject``, ``subjects_dir``
    - **Measured interference**: ``empty_room``, ``n_room_components``, ``room_bands``,
      ``n_band_components``, ``extended_proj``, ``ext_patterns``
    - **The iterative solver**: ``n_sweeps``
    - **Foster's inverse**: ``noise_cov``, ``noise_diag``, ``baseline``,
      ``noise_ratio``, ``prior``
    - **The auto method**: ``shrinkage``, ``band_edges``, ``keep``, ``protect``,
      ``follow_time``

    Parameters
    ----------
    raw : Raw | Epochs | Evoked
        The data, with bad channels marked. They are not modified.
    method : str
        ``"sss"``, ``"esss"``, ``"msss"``, ``"spheroidal"``, ``"iterative"``,
        ``"foster"``, ``"amm"`` or ``"auto"``: a preset for ``basis`` and ``solver``.
    preload : bool
        If False, return a Raw that filters on demand, in bounded memory.
    return_operator : bool
        Whether to return the operator too.
    skip_by_annotation : str | list of str
        Annotations that break the recording. Data under them pass unfiltered.
    projectors : bool | None
        For ``"auto"``, ``"foster"``, ``"iterative"`` and ``"amm"``: whether to put
        projectors into the info where they make an uncorrected forward model fit
        better. None adds none.
        Epochs apply them and a Raw does not, so they spoil an ICA fitted on the
        Raw, picking channels, joining sessions and grand averages. They change no
        sample.
    verbose : bool | str | int | None
        MNE's log level for this call.
    origin : array-like, shape (3,) or (n_origins, 3) | ``"auto"``
        In metres, in ``coord_frame``. The multi-origin basis takes 2 to 8.
        ``"auto"`` fits them to the head.
    coord_frame : ``"head"`` | ``"meg"`` | None
        The frame of ``origin``. None is the head frame, if the recording has one.
    int_order : int | list of int | None
        Order of the internal expansion, up to 20, or an order for each origin.
        None is 8, or 9 for ``"amm"``.
    ext_order : int | None
        Order of the external expansion; None is 3, or 2 for ``"amm"``. With 0 the
        basis is internal only.
    regularize : ``"in"`` | ``"in_argmax"`` | None
        Whether to drop internal patterns that carry more noise than signal.
        ``"in_argmax"`` follows MaxFilter 2.2 for the spherical basis. ``"amm"`` drops
        none.
    bad_condition : ``"error"`` | ``"warning"`` | ``"info"`` | ``"ignore"`` | None
        What to do if the basis has a condition number of 1000 or more. None lowers
        an ``int_order`` that you left out, and otherwise raises an error.
    threshold : float | None
        For the multi-origin and lead-field bases: keep exactly the singular vectors
        down to this fraction of the first (0.005 in the paper). None chooses the
        patterns from the array.
    basis : ``"spherical"`` | ``"multi"`` | ``"spheroidal"`` | ``"leadfield"`` | None
        The internal basis, in place of the preset's.
    ext_basis : ``"spherical"`` | ``"spheroidal"`` | None
        The external harmonics, in place of the preset's.
    solver : str | None
        ``"pinv"``, ``"iterative"``, ``"foster"``, ``"orthogonal"`` or ``"learned"``,
        in place of the preset's.
    calibration : path-like | dict | SensorCalibration | bool | None
        Neuromag's fine calibration, or the result of :func:`calibrate_sensors` or its
        table. None uses the fine calibration in the recording, if there is one; True
        requires that one; False uses none.
    cross_talk : path-like | dict | bool | None
        Cross-talk correction, chosen in the same way.
    mag_scale : float | ``"auto"`` | None
        Weight of magnetometers against gradiometers. ``"auto"`` is one over the
        gradiometers' baseline. None is 100, or ``"auto"`` for the iterative solver.
    ignore_ref : bool | None
        Whether to pass reference sensors through. None uses those that can be used.
    bads : list | None
        More bad channels, by name or by MaxFilter's number.
    keep_bads : bool
        Whether reconstructed channels stay marked bad.
    auto_bad : bool | None
        None reconstructs the channels that are flat or far noisier than the others,
        except where the result is to be MNE's. True searches the whole recording first,
        and more strictly: on SQUID arrays by :func:`find_bad_channels_maxwell`, and on
        others by :func:`find_bad_channels`. False does neither.
    bad_limit : float | None
        The ``limit`` of the strict search. None is its default: a z score of 7 on SQUID
        arrays, and 3 times the median noise on others.
    st_duration : float | None
        Length of the tSSS windows in seconds. None turns tSSS off.
    st_correlation : float
        tSSS removes waveforms that correlate this much between the internal
        signal and the residual.
    st_overlap : bool
        Whether tSSS windows overlap by half.
    st_fixed : bool
        Whether tSSS comes before movement compensation, at each window's mean
        position.
    st_only : bool
        Whether to apply the temporal projection alone.
    head_pos : array, shape (n_positions, 10) | path-like | ``"chpi"`` | None
        Head positions for movement compensation, or their ``.pos`` file. ``"chpi"``
        finds them as :func:`compute_head_pos` does. Stretches without a fit, which a
        table shows by a goodness of zero, are annotated ``BAD_head_position``.
    gof_limit, dist_limit : float | None
        With ``"chpi"``, the limits of :func:`compute_head_pos`.
    subtract_tones : bool | None
        With ``head_pos``, whether to subtract the tones of the head-position coils.
        None does, except for plain SSS with an array of positions: that gives MNE's
        result, tones included, and warns of them.
    destination : path-like | Raw | Info | Transform | array-like | str | None
        The head position to reconstruct the data at. Of a recording in any format
        that MNE reads, it is the ``dev_head_t``. ``"mean"`` is the mean over time of
        ``head_pos``, and ``"default"`` is MaxFilter's (0, 0, 0.04).
    motion : MotionCapture | None
        For worn sensors: their poses, from :func:`read_motion_capture`. What their
        movement through the room's field explains is subtracted before the filter.
    mc_interp : ``"hann"`` | ``"linear"`` | ``"zero"``
        How the filter passes from one head position to the next.
    dev_head_t : Transform | path-like | Raw | Info | None
        The head's position, in place of the header's: see :func:`locate_head`.
    dig : path-like | None
        A recording or a FIF file whose digitisation replaces the header's.
    forward : Forward | path-like | None
        The brain's lead fields, for the lead-field basis and for ``"auto"``. Without
        it they are computed for a spherical conductor.
    bem : ConductorModel | path-like | list | None
        The subject's inner skull, and the scalp if you have it: surfaces, or their
        files. Without it a template is fitted to the digitisation or to the sensors.
    trans : Transform | path-like | None
        The head-to-MRI transform, for ``bem`` or ``subject``.
    subject : str | None
        A FreeSurfer subject whose ``bem`` folder has the surfaces.
    subjects_dir : path-like | None
        FreeSurfer's folder of subjects.
    empty_room : Raw | Covariance | path-like | None
        A measurement without a subject. It extends the external basis (eSSS), or is
        the noise of Foster's inverse, or tells ``"auto"`` of the interference.
        Channels that are bad in it are reconstructed in the output.
    n_room_components : int | None
        How many of its principal components extend the basis. None is 8, or 0 if the
        solver uses the empty room itself.
    room_bands : list of tuple | None
        Bands ``(low, high)`` of the empty room, in Hz, that give further
        components (eSSS′).
    n_band_components : int | None
        How many from each band; 3 if None.
    extended_proj : list of Projection
        Patterns to add to the external basis.
    ext_patterns : Projection | ICA | array | list | None
        More patterns for the external basis: projectors, the excluded components of
        an ICA, or columns in SI units with a row for each MEG channel.
    n_sweeps : int | None
        Sweeps of the iterative solver; 10 if None.
    noise_cov : Covariance | path-like | ``"otp"`` | ``"sns"`` | ``"baseline"`` | None
        The noise of Foster's inverse, in single trials. None is the baseline if one
        is given, else the empty room, else ``"otp"``.
    noise_diag : bool | None
        Whether to use only the diagonal of that noise. None uses all of it, except
        for an OTP or SNS estimate: of that it takes the diagonal, and adds what the
        basis fails to fit.
    baseline : tuple | None
        ``(tmin, tmax)`` of the baseline in seconds: from the start of a Raw, or within
        each epoch, where the default is everything up to 0.
    noise_ratio : float | None
        The ratio r of noise to signal for the minimum-information form of Foster's
        inverse, which needs no covariances.
    prior : Dipole | Forward | path-like | None
        Known sources, from which Foster's inverse takes the internal moments'
        covariance. Activity elsewhere is suppressed.
    shrinkage : float | None
        For ``"auto"``. How far to scale weak field patterns down, to lower the noise.
        None keeps all that hold information at their true size, for averaging, decoding
        and source estimates. At 1 single trials are cleanest, but weak patterns shrink
        or are dropped. At 0 all within 20 dB of the noise keep their true size.
    band_edges : array-like | None
        For ``"auto"``: frequencies in Hz that divide the data into bands, each with
        its own filter.
    keep : str | list of str | None
        For ``"auto"``: which of ``"eyes"``, ``"heart"`` and ``"muscle"`` to leave in
        the data, for example for ICA. None removes them all.
    protect : Dipole | path-like | array, shape (n_channels, n_patterns) | None
        For ``"auto"``: sources or field patterns that must pass at unit gain, such as
        an epileptic focus. tSSS spares them too. A path is that of a ``.dip`` or
        ``.bdip`` file. An array is in SI units, with a row for each MEG channel.
    follow_time : bool | None
        For ``"auto"``. Unless it is False, an artefact that comes once and goes is left
        out of the fit, and subtracted where it occurs. What cannot be cleaned is
        annotated ``BAD_artefact``. Blinks and lasting changes are followed too.
    **others
        The arguments of a basis or a solver that you have registered.

    Returns
    -------
    clean : Raw | Epochs | Evoked
        The filtered data. ``mne.compute_rank(clean, rank="info")`` gives their rank.
    operator : MaxwellOperator
        Only if ``return_operator`` is True.

    Notes
    -----
    ``"auto"`` and ``"foster"`` learn their filter from the data. Runs that you will
    compare or join must share one fit: use :func:`maxwell_filter_runs` for them.

    Foster's inverse, the iterative solver and any ``shrinkage`` over 0 shrink weak
    field patterns. For source estimates after those, apply the operator to the forward
    model as well.

    References
    ----------
    - Taulu & Kajola (2005), SSS: https://doi.org/10.1063/1.1935742
    - Taulu & Simola (2006), tSSS: https://doi.org/10.1088/0031-9155/51/7/008
    - Helle et al. (2021), eSSS: https://doi.org/10.1109/TBME.2020.3040373
    - Holmes et al. (2023), iterative SSS: https://doi.org/10.3390/s23146537
    - Tierney et al. (2024), AMM: https://doi.org/10.1002/hbm.26596
    - Foster (1961), Foster's inverse: https://doi.org/10.1137/0109031
    - McPherson et al. (2025), several origins and spheroids:
      https://doi.org/10.1088/1361-6560/ade6ba
    - McPherson et al. (2026), Foster's inverse for MEG:
      https://doi.org/10.64898/2026.07.21.739883
    - McPherson (2025), both at length: dissertation, University of Washington.

    Examples
    --------
    >>> import mne_mssss as ms
    >>> info = ms.simulation.make_opm_array("triaxial", 40)
    >>> raw = ms.simulation.simulate_recording(info, 10).raw
    >>> clean = ms.maxwell_filter_extended(raw, method="auto", verbose=False)
    >>> bool(clean.get_data().std() < raw.get_data().std() / 50)
    True
    """
    arguments = {k: x for k, x in locals().items() if k not in _NOT_OPTIONS} | others
    check_type(raw, DATA_TYPES, "Raw, Epochs or Evoked")
    check_flags(return_operator=return_operator)
    options = resolve_options(arguments)
    _check_spatial(options.time.st_only and return_operator)
    with call_context(verbose):
        run = prepare_run(readable(raw, preload), head_pos, options, preload)
        clean, operator = apply_fit(fit_run(run, options), run, preload)
        if options.solver.learns_gains:
            note_separate_fit(raw, clean)
    return (clean, operator) if return_operator else clean


def fit_maxwell_operator(
    inst: Data | mne.Info,
    *,
    method: str = "sss",
    verbose: Verbose = None,
    **kwargs: Any,
) -> MaxwellOperator:
    """Fit a Maxwell filter without applying it.

    Parameters
    ----------
    inst : Raw | Epochs | Evoked | Info
        An Info is enough unless the solver learns from the data, as those of
        ``"foster"`` and ``"auto"`` do.
    method : str
        The preset.
    verbose : bool | str | int | None
        MNE's log level for this call.
    **kwargs
        The arguments of :func:`maxwell_filter_extended`.

    Returns
    -------
    operator : MaxwellOperator
        The same as ``return_operator=True`` gives.

    References
    ----------
    - Taulu & Kajola (2005), SSS: https://doi.org/10.1063/1.1935742

    Examples
    --------
    >>> import mne_mssss as ms
    >>> info = ms.simulation.make_opm_array("triaxial", 40)
    >>> op = ms.fit_maxwell_operator(info, method="msss", verbose=False)
    >>> op.matrix.shape, op.origins.shape
    ((120, 120), (2, 3))
    """
    check_type(inst, (*DATA_TYPES, mne.Info), "Raw, Epochs, Evoked or Info")
    options = resolve_options({**kwargs, "method": method})
    _check_spatial(options.time.st_only)
    with call_context(verbose):
        run = prepare_run(readable(inst, True), options.movement.head_pos, options)
        operator = MaxwellOperator(filter_for_run(fit_run(run, options), run))
        if options.solver.learns_gains:
            note_separate_fit(run.inst, operator)
    return operator


def _room_to_return(room: object) -> BaseRaw:
    if isinstance(room, str | os.PathLike):
        room = read_with_side_files(room, "empty room")
    if not isinstance(room, BaseRaw):
        raise ValueError(
            f"return_empty_room needs a recording passed as {arg('empty_room', ...)}."
        )
    return room


@overload
def maxwell_filter_runs(
    raws: Sequence[BaseRaw],
    *,
    return_empty_room: Literal[False] = ...,
    return_operator: Literal[False] = ...,
    **kwargs: Any,
) -> list[BaseRaw]: ...
@overload
def maxwell_filter_runs(raws: Sequence[BaseRaw], **kwargs: Any) -> Any: ...
def maxwell_filter_runs(
    raws: Sequence[BaseRaw],
    *,
    head_pos: Sequence[HeadPositions | None] | str | None = None,
    motion: Sequence[MotionCapture | None] | None = None,
    destination: Destination | None = MEAN,
    return_empty_room: bool = False,
    preload: bool = True,
    return_operator: bool = False,
    verbose: Verbose = None,
    **kwargs: Any,
) -> list[BaseRaw] | tuple[Any, ...]:
    """Filter the runs of one visit alike, so that they can be joined.

    One filter is fitted to all the runs. They come out at one head position and in one
    subspace, so joined they have the rank that each states. A channel that is bad,
    flat, missing or without a position in any run is reconstructed in all. Sensors that
    have moved between runs are named, and their readings are corrected to the first
    run's positions.

    Parameters
    ----------
    raws : list of Raw
        The runs, which need not be loaded and are not modified.
    head_pos : list | ``"chpi"`` | None
        For each run, its head positions, their ``.pos`` file, ``"chpi"`` or None.
    motion : list | None
        For each run of a worn array, its :class:`MotionCapture` or None.
    destination : ``"mean"`` | path-like | Raw | Info | Transform | array-like | None
        The common head position. ``"mean"`` weights each position by its duration. With
        None each run stays at its own, for analyses with a forward model for each.
    return_empty_room : bool
        Whether to return ``empty_room`` too, with the runs' MEG channels and filter.
        With ``n_room_components=0`` it takes no part in a least-squares filter.
    preload : bool
        If False, return Raws that filter on demand, in bounded memory.
    return_operator : bool
        Whether to return each run's operator too.
    verbose : bool | str | int | None
        MNE's log level for this call.
    **kwargs
        The other arguments of :func:`maxwell_filter_extended`, ``method`` among them.

    Returns
    -------
    cleans : list of Raw
        The filtered runs.
    empty_room : Raw
        Only if ``return_empty_room`` is True.
    operators : list of MaxwellOperator
        Only if ``return_operator`` is True.

    Notes
    -----
    ``method="sss"`` with ``head_pos`` chooses its components at each position, as MNE
    does. It alone can so give data of a higher rank than stated.

    References
    ----------
    - Taulu & Kajola (2005), SSS: https://doi.org/10.1063/1.1935742

    Examples
    --------
    >>> import mne, mne_mssss as ms
    >>> raw = ms.simulation.simulate_recording(ms.simulation.make_opm_array(), 4).raw
    >>> runs = [raw.copy().crop(0, 2), raw.copy().crop(2)]
    >>> runs[1].info["bads"] = ["OPM003 X"]
    >>> cleans = ms.maxwell_filter_runs(runs, method="msss", verbose=False)
    >>> mne.concatenate_raws(cleans, verbose=False).info["bads"]
    []
    """
    check_flags(return_empty_room=return_empty_room, return_operator=return_operator)
    if isinstance(raws, BaseRaw) or not (raws := list(raws)):
        raise ValueError("raws must be a list of one or more runs: [run1, run2].")
    for raw in raws:
        check_type(raw, (BaseRaw,), "a Raw for each run")
    if head_pos is None or is_keyword(head_pos, CHPI):
        head_pos = [cast(str | None, head_pos)] * len(raws)
    if not isinstance(head_pos, list | tuple) or len(head_pos) != len(raws):
        raise ValueError(
            f"{arg('head_pos')} must be a list with an entry for each of the "
            f"{len(raws)} runs: an array, a .pos file or None."
        )
    motion = [None] * len(raws) if motion is None else motion
    if not isinstance(motion, list | tuple) or len(motion) != len(raws):
        raise ValueError(
            f"{arg('motion')} must be a list with an entry for each of the {len(raws)} "
            "runs: its motion capture, or None."
        )
    options = resolve_options({**kwargs, "destination": destination})
    with call_context(verbose):
        room = (
            _room_to_return(options.extension.empty_room) if return_empty_room else None
        )
        runs, pairs = [], []
        for index, raw in enumerate(raws):
            with add_run_to_error(index):  # loading them all would double the memory
                runs.append(
                    prepare_run(raw, head_pos[index], options, motion=motion[index])
                )
        fit = VisitFit(runs, options)
        for index, run in enumerate(runs):
            with add_run_to_error(index):
                run = replace(run, inst=readable(run.inst, preload))
                pairs.append(fit.filter_run(run, preload))
        results: list[Any] = [[clean for clean, _ in pairs]]
        if room is not None:
            results.append(fit.filter_room(room, preload)[0])
    if return_operator:
        results.append([op for _, op in pairs])
    return results[0] if len(results) == 1 else tuple(results)

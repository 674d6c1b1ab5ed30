"""The sensors around a head, and the origin between them."""

from dataclasses import dataclass, replace
from functools import cached_property

import mne
import numpy as np
from mne.io.constants import FIFF

from .._utils.log import log, silenced, warn
from .._utils.types import FloatArray
from ..geometry.anatomy import find_head
from ..geometry.coils import Coils, move
from ..geometry.head import Head
from ..geometry.poses import recorded_pose
from ..geometry.sensors import Sensors
from ..geometry.shapes import Spheroid, fit_helmet_sphere, fit_spheroid
from .brain import Sources, forward_sources, head_sources
from .options import Options


def millimetres(point: FloatArray) -> str:
    """Format a position for a message."""
    return "(" + ", ".join(f"{1e3 * x:.1f}" for x in point) + ") mm"


def choose_frame(info: mne.Info, options: Options) -> str:
    """Return the frame in which origins are stated."""
    frame = options.bases.coord_frame
    if info["dev_head_t"] is None:
        if frame == "head":
            raise ValueError(
                'coord_frame="head" needs info["dev_head_t"], which this recording '
                "lacks, as empty rooms do. Leave coord_frame out."
            )
        if frame is None:
            log("Working in the device frame: there is no device-to-head transform")
        frame = "meg"
    for name in ("destination", "head_pos"):
        if frame == "meg" and getattr(options.time, name) is not None:
            raise ValueError(
                f'{name} moves the head, so it needs info["dev_head_t"] and the head '
                'frame. Set the first, and leave coord_frame="meg" out.'
            )
    return frame or "head"


@dataclass(frozen=True)
class Scene:
    """Where everything is while the filter is fitted.

    All positions are in the head frame, which is the device frame when the
    recording has no transform between the two.
    """

    info: mne.Info
    sensors: Sensors
    options: Options
    frame: str
    pose: FloatArray
    destination: FloatArray

    @cached_property
    def destination_coils(self) -> Coils:
        """The ideal sensors that the output stands for."""
        return self.sensors.nominal.moved(self.destination)

    @cached_property
    def coils(self) -> Coils:
        """The calibrated sensors."""
        return self.sensors.actual.moved(self.pose)

    @cached_property
    def positions(self) -> FloatArray:
        """Where the sensors are."""
        return move(self.pose, self.sensors.positions)

    @cached_property
    def head(self) -> Head:
        """The subject's head, or the best guess at it."""
        anatomy = self.options.anatomy
        return find_head(self.info, self.positions, self.sensors.on_scalp, anatomy)

    @cached_property
    def sources(self) -> Sources:
        """The lead fields of ``forward=``, else those of the head."""
        forward = self.options.bases.forward
        return head_sources(self) if forward is None else forward_sources(forward, self)

    @cached_property
    def leads(self) -> FloatArray:
        """The sources as the calibrated sensors see them."""
        return self.sources.basis(self.coils)

    @cached_property
    def helmet(self) -> tuple[FloatArray, float]:
        """The centre and radius of the sphere that fits the sensors."""
        return fit_helmet_sphere(self.positions)

    def is_inside(self, point: FloatArray) -> bool:
        """Tell whether a point lies within the helmet."""
        centre, radius = self.helmet
        gaps = np.linalg.norm(self.positions - point, axis=1)
        reach = np.linalg.norm(point - centre)
        wall = np.linalg.norm(self.positions[gaps.argmin()] - centre)
        return bool(
            gaps.min() > 0.003 and reach < (wall if gaps.min() < 0.03 else radius)
        )

    def stated(self, points: FloatArray) -> FloatArray:
        """Return head-frame points in the frame that the user works in."""
        if self.frame == "head":
            return points
        return move(np.linalg.inv(recorded_pose(self.info)), points)

    def _from_stated(self, points: FloatArray) -> FloatArray:
        return (
            points if self.frame == "head" else move(recorded_pose(self.info), points)
        )

    @cached_property
    def typed_origins(self) -> FloatArray | None:
        """The user's origins, checked to be inside the helmet."""
        if (typed := self.options.bases.origins) is None:
            return None
        origins = self._from_stated(typed)
        for given, origin in zip(typed, origins, strict=True):
            if self.is_inside(origin):
                continue
            centre = self.stated(self.helmet[0])
            raise ValueError(
                f"The origin {millimetres(given)} is outside the helmet, whose centre "
                f"is at {millimetres(centre)} in the {self.frame} frame. Choose a "
                'point in the head, in metres, or origin="auto".'
            )
        return origins

    def _mne_origin(self) -> FloatArray | None:
        if self.options.anatomy.given:
            return None
        if self.options.bases.coord_frame == "meg":
            return self._from_stated(np.zeros(3))
        if self.frame == "meg":
            return None
        try:
            with silenced() as caught:
                fit = mne.bem.fit_sphere_to_headshape(self.info, units="m")
        except (RuntimeError, ValueError):
            return None
        for warning in caught:
            if "Estimated head radius" not in str(warning.message):
                warn(str(warning.message))
        return np.asarray(fit[1])

    @cached_property
    def usual_origin(self) -> FloatArray | None:
        """The origin that MNE would use, if it has one inside the helmet."""
        origin = self._mne_origin()
        if origin is None or self.is_inside(origin):
            return origin
        if self.typed_origins is None:
            warn(
                f"The usual origin, {millimetres(self.stated(origin))} in the "
                f"{self.frame} frame, is outside the helmet. The centre of the head is "
                "used instead."
            )
        return None

    @property
    def suits_mne(self) -> bool:
        """Whether MNE would find a frame, an origin and usable sensors."""
        options, types = self.options, {ch["coil_type"] for ch in self.info["chs"]}
        return (
            (self.frame == "head" or options.bases.coord_frame == "meg")
            and (self.typed_origins is not None or self.usual_origin is not None)
            and not self.sensors.unusable
            and bool(
                options.sensors.ignore_ref or FIFF.FIFFV_COIL_KIT_REF_MAG not in types
            )
        )

    @cached_property
    def axes(self) -> FloatArray | None:
        """The array's own axes, where no head says which way is up.

        Which harmonics are dropped depends on the axes, and must not depend on an
        arbitrary device frame.
        """
        is_stated = self.typed_origins is not None or self.usual_origin is not None
        return None if is_stated else self.head.axes

    @cached_property
    def origin(self) -> FloatArray:
        """The origin of a single expansion, or the middle of several."""
        if self.typed_origins is not None:
            return self.typed_origins.mean(axis=0)
        origin = self.head.centre if self.usual_origin is None else self.usual_origin
        log(f"Origin {millimetres(self.stated(origin))} in the {self.frame} frame")
        return origin

    @cached_property
    def centre(self) -> FloatArray:
        """A point amid the sensors, for expansions whose span does not depend on it."""
        if self.options.bases.basis == "spherical":
            return self.origin
        typed = self.typed_origins
        return self.head.centre if typed is None else typed.mean(axis=0)

    @cached_property
    def spheroid(self) -> Spheroid:
        """The spheroid that fits the brain, about the user's origin if there is one."""
        skull = self.head.skull[:: len(self.head.skull) // 600 + 1]
        fitted = fit_spheroid(skull)
        if self.typed_origins is not None:
            fitted = replace(fitted, centre=self.centre)
        for focus in np.outer([-1, 1], fitted.focus * fitted.axes[:, 2]):
            while (
                not self.is_inside(fitted.centre + 1.2 * focus) and fitted.focus > 1e-3
            ):
                # The fields are singular between the foci, so sensors must be clear.
                focus *= 0.8
                minor = np.sqrt(fitted.major**2 - min(focus @ focus, fitted.focus**2))
                fitted = replace(fitted, minor=float(minor))
        return fitted

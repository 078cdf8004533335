"""The kinds of `Device`, each a set of parameters joined to the controls that play on it.

Import `Device` from here, since it finds a kind among its subclasses.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..model.checks import shown
from .device_base import Device
from .device_kinds import EcdParameters, FluxParameters, SidebandParameters
from .ecd import EcdControls
from .flux import FluxControls
from .sideband import SidebandControls
from .smooth.smooth_ecd import SmoothEcdControls
from .smooth.smooth_flux import SmoothFluxControls
from .smooth.smooth_sideband import SmoothSidebandControls


@dataclass(frozen=True, kw_only=True, repr=False)
class FluxDevice(FluxParameters, Device):
    """A qubit that a flux pulse tunes into resonance with the cavity."""

    interaction = "partial_swap"
    sampled_controls = FluxControls
    smooth_controls = SmoothFluxControls

    @property
    def turns_with_theta(self) -> bool:
        return True


@dataclass(frozen=True, kw_only=True, repr=False)
class SidebandDevice(SidebandParameters, Device):
    """A transmon that a comb of sideband tones takes from |g, n⟩ to |f, n − 1⟩."""

    interaction = "sideband"
    sampled_controls = SidebandControls
    smooth_controls = SmoothSidebandControls

    @property
    def turns_with_theta(self) -> bool:
        # But for what stays in f and is then caught by the basis rotation, both of which tuning
        # makes rare. An idealised device is solved at each θ, as its stored records were.
        return not self.is_idealised


@dataclass(frozen=True, kw_only=True, repr=False)
class EcdDevice(EcdParameters, Device):
    """A weak dispersive shift, made strong by large excursions of the cavity."""

    interaction = "conditional_displacement"
    sampled_controls = EcdControls
    smooth_controls = SmoothEcdControls


def check_device(device: object) -> Device:
    """The device, or an error that says how to get one."""
    if not isinstance(device, Device):
        raise TypeError(
            f'device must be a Device, such as Device.preset("flux"), got {shown(device)}'
        )
    return device

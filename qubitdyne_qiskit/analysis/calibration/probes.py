"""The runs that a calibration needs."""

from __future__ import annotations

import math
from typing import TypedDict

import numpy as np

from ...model.checks import check_real, shown
from ...model.states import coherent
from ...protocols.aimed import Aimed, AimedDesign
from ...protocols.couplings import Coupling
from ...protocols.interface import Protocol
from ...protocols.joint import Joint
from ...protocols.state_groups import Probe
from ...protocols.swaps import Heterodyne, Homodyne, PhotonCounting, SwapProtocol

MAX_PROBE_PHOTONS = 16
# Conditional displacements couple to x and to p by separate pulses. A probe along one axis would
# see only that one's error, and the fit would take the difference for less loss.
_DIAGONAL = (1 + 1j) / math.sqrt(2)


class _Played(TypedDict):
    interaction: str
    trotter_steps: int
    reset: str


def _unaimed(protocol: Aimed) -> Homodyne:
    return Homodyne(
        Coupling([each.interaction.angle for each in protocol.outline()]),
        interaction=protocol.interaction,
        trotter_steps=protocol.trotter_steps,
        reset=protocol.reset,
    )


def calibration_probes(protocol: Protocol | AimedDesign, max_photons: float = 4.0) -> list[Probe]:
    """The runs to take for `calibrate`: the vacuum and two coherent states, measured in a few ways.

    All have the protocol's own number of rounds, interaction and reset, and its angles φ or 0, so
    they need no pulse that it does not. With α = √max_photons e^{iπ/4}:

    - The protocol itself, on the vacuum, on iα/2 at two angles θ and on α at four, shows how the
      signal decays and turns. With two phases, a mirrored θ cannot pass for a `phase_offset`.
    - Photon counting on the vacuum shows the readout's error from g.
    - Counting and homodyne detection of both, with the largest angles φ first, fix the probes'
      amplitude. A strong swap answers to sin(φ√n), which no loss of contrast can imitate.
    - Counting the vacuum and α after half the rounds at φ = 0 tells the cavity's loss from the
      coupling, and a failed reset from a wrong bit.

    Args:
        protocol: The homodyne, heterodyne or photon-counting protocol that will be used. For an
            aimed one, or a whole design, they are those of homodyne with its first path's angles.
        max_photons: The mean photon number of the stronger probe; take that of your states.

    Returns:
        Pairs (protocol, state), which `run` and `export` take as they are. Added to a list of
        protocols, they are taken with that measurement, and each analysis picks its own records.

    Example:
        >>> protocol = qd.Homodyne(qd.Coupling.ramp(0.3, 0.05, 12))
        >>> probes = qd.calibration_probes(protocol, max_photons=4)
        >>> len(probes), sorted({round(state.mean_photons) for _, state in probes})
        (14, [0, 1, 4])
    """
    if isinstance(protocol, AimedDesign):
        protocol = protocol[0]
    if isinstance(protocol, Aimed):
        protocol = _unaimed(protocol)
    if isinstance(protocol, Joint | list | tuple):
        raise TypeError(
            "probes are made for one protocol of one cavity; give one of a list's angles, or "
            "joint.protocols[k] for each cavity"
        )
    if not isinstance(protocol, SwapProtocol):
        raise TypeError(
            "protocol must be one Homodyne, Heterodyne or PhotonCounting, "
            f"got {shown(protocol)}; for others, give calibrate their records of coherent states"
        )
    alpha = math.sqrt(check_real("max_photons", max_photons, 0.01, MAX_PROBE_PHOTONS))
    vacuum, weak, strong = (coherent(size * _DIAGONAL) for size in (0, 0.5j * alpha, alpha))
    own = protocol.coupling
    largest_first = Coupling(own.angles[np.argsort(-abs(own.angles), kind="stable")])
    waited = own.rounds // 2
    after_a_wait = Coupling(np.pad(largest_first.angles, (waited, 0))[: own.rounds])
    played = _Played(
        interaction=protocol.interaction, trotter_steps=protocol.trotter_steps, reset=protocol.reset
    )
    kind = Heterodyne if isinstance(protocol, Heterodyne) else Homodyne

    def quadrature(coupling: Coupling, eighths: int) -> Protocol:
        return kind(coupling, eighths * np.pi / 4, **played)

    def counting(coupling: Coupling) -> Protocol:
        return PhotonCounting(coupling, **played)

    pairs = [
        (quadrature(own, 0), vacuum),
        *((quadrature(own, eighths), weak) for eighths in (3, 1)),
        *((quadrature(own, eighths), strong) for eighths in range(4)),
        (quadrature(largest_first, 7), weak),
        (quadrature(largest_first, 5), strong),
        *((counting(largest_first), state) for state in (vacuum, weak, strong)),
        *((counting(after_a_wait), state) for state in (vacuum, strong) if waited),
    ]
    return [Probe(*pair) for pair in pairs]

"""What a run will do to the cavity and to its values, worked out before any shot is taken.

Whatever takes J for an ideal detector's value warns if it is not: `preview` always, a run or an
export unless its coupling is meant for tomography (`check_conditions`), and a fit with the ideal
detector (`check_ideal_detector`).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar, overload

import numpy as np

from ..model.channels import cavity_channels
from ..model.checks import as_list, collecting_warnings, read_only, warn
from ..model.joint_states import JointState, JointStateLike, as_joint_state
from ..model.round_models import NoExactDistribution, Noise, NoiseLike, RoundModel, check_noise
from ..model.states import State, StateLike, check_state
from .filters import nearest_noise
from .interface import LOG_SCORE, Protocol, choose_cutoff, listed_protocols
from .joint import Joint, JointCutoffLike, JointNoiseLike, Turn, turns
from .weights import qubit_contrast

_NOT_IDEAL = "the values will not follow an ideal detector"
_FOR_TOMOGRAPHY = "these rounds are for tomography with the exact detector"
_BAD_SHARE_KEPT = 0.7
# A loss of three tenths of a large field's power moves the values by about this much.
_BAD_DISTORTION = 0.2
_LARGEST_SHARE_NAMED = 0.5

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False, repr=False)
class Preview:
    """The figures that say whether a protocol suits a state. Get one from `preview`.

    Attributes:
        excitation: The qubit's excitation probability in each round, shape (rounds,).
        photons: The mean photon number at the start and after each round, shape (rounds + 1,).
        collection_efficiency: The share of a weak field's signal that reaches the qubit, and is
            neither lost nor left behind. It tends to φ²/(φ² + T/T₁) for a long, weak coupling.
            Phase estimation collects nothing, and has NaN here.
        qubit_efficiency: η_q, from readout error, qubit decoherence and a wrong rotation.
        duration: Of one shot, in seconds.
        cutoff: The Fock levels that the run uses.
        distortion: How far the noise moves the mean and the spread of this state's values, as a
            share of their size. It sees what a weak field's efficiency cannot, such as Kerr and
            dark counts. NaN means that it was not computed.

    Example:
        >>> seen = qd.preview(qd.Homodyne(qd.Coupling.constant(0.15, 200)), qd.fock(2))
        >>> round(seen.max_excitation, 3), round(seen.photons_left, 3)
        (0.044, 0.022)
    """

    excitation: np.ndarray
    photons: np.ndarray
    collection_efficiency: float
    qubit_efficiency: float
    duration: float
    cutoff: int
    distortion: float = np.nan
    _remarks: tuple[str, ...] = ()
    _is_scored: bool = False

    @property
    def max_excitation(self) -> float:
        """The largest of `excitation`; the paper keeps it near 0.1."""
        return float(self.excitation.max())

    @property
    def photons_left(self) -> float:
        """The mean photon number after the last round."""
        return float(self.photons[-1])

    @property
    def efficiency(self) -> float:
        """The efficiency of quadrature detection for a weak field, with the matched filter."""
        return self.collection_efficiency * self.qubit_efficiency

    def __repr__(self) -> str:
        lines = [
            f"{len(self.excitation)} rounds in {self.duration * 1e6:.4g} µs, cutoff {self.cutoff}"
        ]
        if np.isnan(self.collection_efficiency):
            lines.append(f"photons go from {self.photons[0]:.3g} to {self.photons_left:.3g}")
        else:
            lines += [
                f"largest qubit excitation {self.max_excitation:.3g}",
                f"photons left {self.photons_left:.3g} of {self.photons[0]:.3g}",
                f"efficiency {self.efficiency:.3f} (collection {self.collection_efficiency:.3f}, "
                f"qubit {self.qubit_efficiency:.3f}) for a weak field",
            ]
        if np.isnan(self.distortion) and not self._is_scored:
            lines.append("what the noise does to the values is not checked")
        elif self.distortion > 0:
            lines.append(
                f"the noise moves this state's values by {self.distortion:.0%} of their size"
            )
        return "\n".join([*lines, *self._remarks])


class JointPreview(tuple[Preview, ...]):
    """A `Preview` for each cavity of a `Joint`, from its own first round on."""

    def __repr__(self) -> str:
        return "\n".join(
            f"cavity {k}: " + repr(each).replace("\n", "\n    ") for k, each in enumerate(self)
        )


@overload
def preview(
    protocol: Joint,
    state: JointStateLike,
    *,
    noise: JointNoiseLike = None,
    cutoff: JointCutoffLike = None,
) -> JointPreview: ...
@overload
def preview(
    protocol: Protocol,
    state: StateLike,
    *,
    noise: NoiseLike | None = None,
    cutoff: int | None = None,
) -> Preview: ...
@overload
def preview(
    protocol: Iterable[Protocol],
    state: StateLike,
    *,
    noise: NoiseLike | None = None,
    cutoff: int | None = None,
) -> list[Preview]: ...
@overload
def preview(
    protocol: Sequence[Joint],
    state: JointStateLike,
    *,
    noise: JointNoiseLike = None,
    cutoff: JointCutoffLike = None,
) -> list[JointPreview]: ...
def preview(
    protocol: Protocol | Iterable[Protocol] | Joint | Sequence[Joint],
    state: JointStateLike,
    *,
    noise: JointNoiseLike = None,
    cutoff: JointCutoffLike = None,
) -> Preview | list[Preview] | JointPreview | list[JointPreview]:
    """The largest qubit excitation, the photons left, the efficiency and the duration of a run.

    It warns when the paper's two conditions, a rarely excited qubit and an emptied cavity, are
    badly broken, and when noise moves the values far, naming the source. For a `Device` the figures
    are those of its nearest `Noise`; `error_budget` has exact ones. `run` and `export` give the
    same warnings, except for a coupling that is meant for tomography.

    Args:
        protocol: What will be measured; a list gives a list of previews.
        state: The cavity's initial state.
        noise: What is expected.
        cutoff: Fock levels. The default is the one that `run` would choose.

    Returns:
        A `Preview`, which prints its figures. For a `Joint`, a tuple with one for each cavity.

    Example:
        >>> protocol = qd.Homodyne(qd.Coupling.constant(0.05 * np.pi, 200))
        >>> round(qd.preview(protocol, qd.cat(2), noise=qd.Noise(cavity_t1=500e-6)).efficiency, 2)
        0.92
    """
    given = as_list(protocol)
    previews: list[Preview] | list[JointPreview]
    if given and all(isinstance(each, Joint) for each in given):
        joint_state = as_joint_state(state)
        previews = [_preview_joint(each, joint_state, noise, cutoff) for each in given]
    else:
        protocols = listed_protocols(given)
        state = check_state(state)
        model = check_noise(noise)
        levels = choose_cutoff(protocols, state, nearest_noise(model, protocols[0]), cutoff)
        previews = _previews(protocols, state, model, levels)
    return previews[0] if isinstance(protocol, Protocol | Joint) else previews


def _previews(
    protocols: Sequence[Protocol], state: State, model: RoundModel, cutoff: int
) -> list[Preview]:
    """Those of one cavity, with their remarks and all their warnings."""
    _warn_of_machine(protocols, state, model, cutoff)
    previews = []
    for protocol, seen in zip(protocols, _judged(protocols, state, model, cutoff), strict=True):
        remarks = model.remarks(protocol.outline(), _room(state, cutoff))
        if protocol.measures == LOG_SCORE:
            remarks = [_mean_scores(protocol, state, model, cutoff), *remarks]
        elif protocol.for_tomography:
            remarks = [f"{_FOR_TOMOGRAPHY}, and J is no sample of a quadrature", *remarks]
        previews.append(replace(seen, _remarks=tuple(remarks)))
    return previews


def _mean_scores(protocol: Protocol, state: State, model: RoundModel, cutoff: int) -> str:
    noises = nearest_noise(model, protocol), Noise()
    noisy, clean = (protocol.moments(state, noise, cutoff)[0, 0] for noise in noises)
    return f"a shot's mean log score is {noisy:.3g}, and would be {clean:.3g} with no noise"


def _preview_joint(
    joint: Joint, state: JointState, noise: JointNoiseLike, cutoff: JointCutoffLike
) -> JointPreview:
    parts = turns(joint, state, noise, cutoff)
    previews = []
    for turn, (seen,) in zip(parts, _for_each_cavity(_previews, parts, state), strict=True):
        remark = f"it first waits {sum(turn.waits) * 1e6:.4g} µs for the ancilla"
        remarks = (*seen._remarks, remark)  # noqa: SLF001
        previews.append(replace(seen, _remarks=remarks) if turn.waits else seen)
    return JointPreview(previews)


def compute_preview(protocol: Protocol, state: State, noise: Noise, cutoff: int) -> Preview:
    """The figures, less the distortion, and with no warning."""
    excitation, photons = protocol.photon_flow(state, noise, cutoff)
    return Preview(
        excitation=read_only(excitation),
        photons=read_only(photons),
        collection_efficiency=protocol.collection_efficiency(noise),
        qubit_efficiency=qubit_contrast(noise) ** 2,
        duration=protocol.rounds * noise.round_time,
        cutoff=cutoff,
        _is_scored=protocol.measures == LOG_SCORE,
    )


def check_conditions(
    protocols: Sequence[Protocol], state: State, noise: NoiseLike | None, cutoff: int
) -> None:
    """The warnings of a run or an export: `preview`'s, but none about a J that nobody will use.

    A device adds its own warnings, so give it and not its nearest `Noise`.
    """
    model = check_noise(noise)
    _warn_of_machine(protocols, state, model, cutoff)
    _judged([each for each in protocols if not each.for_tomography], state, model, cutoff)


def check_turns(parts: Sequence[Turn], state: JointState) -> None:
    """`check_conditions`, for the cavities of a `Joint`."""
    _for_each_cavity(check_conditions, parts, state)


def check_ideal_detector(protocol: Protocol, state: State | None, noise: NoiseLike | None) -> None:
    """Warn if a fit must not take this protocol's values for an ideal detector's.

    Without the state, only a coupling for tomography can be told. Noise draws no warning by itself,
    since the fit's efficiency may allow for it.
    """
    if protocol.measures == LOG_SCORE:
        raise ValueError('aimed rounds give scores, and no quadratures; use detector="exact"')
    doubts = []
    if protocol.for_tomography:
        doubts = [f"{_FOR_TOMOGRAPHY}, which reconstruct uses by default"]
    elif state is not None:
        with suppress(NoExactDistribution):  # a long protocol with feedback cannot be followed
            flow = protocol.photon_flow(state, nearest_noise(noise, protocol), state.cutoff + 2)
            doubts = protocol.doubts(state, *flow)
    _warn_of_values(doubts)


def _warn_of_values(doubts: Sequence[str]) -> None:
    if doubts:
        warn(f"{_NOT_IDEAL}: " + ", and ".join(doubts))


def _warn_of_machine(
    protocols: Sequence[Protocol], state: State, model: RoundModel, cutoff: int
) -> None:
    """Refuse rounds that it cannot play, and say where it plays them badly."""
    seen = set()
    for protocol in protocols:
        if (key := protocol.representative()) not in seen:
            seen.add(key)
            settings = protocol.outline()
            model.gate_level(settings)
            for doubt in model.doubts(settings, _room(state, cutoff)):
                warn(doubt)


def _room(state: State, cutoff: int) -> int:
    """Levels that also hold a coherent state of this energy, which a device checks itself with."""
    return max(cutoff, round(state.mean_photons + 5 * state.mean_photons**0.5 + 2))


def _judged(
    protocols: Sequence[Protocol], state: State, model: RoundModel, cutoff: int
) -> list[Preview]:
    """Each protocol's figures, and one warning if any will not follow an ideal detector."""
    shared: dict[Protocol, tuple[Noise, Preview]] = {}
    previews = []
    doubts: list[str] = []
    worst = _BAD_DISTORTION
    distorted = None
    for protocol in protocols:
        if (key := protocol.representative()) not in shared:
            nearest = nearest_noise(model, protocol)
            shared[key] = nearest, compute_preview(protocol, state, nearest, cutoff)
        nearest, seen = shared[key]
        doubts = max(doubts, protocol.doubts(state, seen.excitation, seen.photons), key=len)
        found = _distortion(protocol, state, nearest, cutoff)
        if found.size > worst:
            worst = found.size
            distorted = protocol, state, nearest, cutoff, found
        previews.append(replace(seen, distortion=found.size))
    _warn_of_values(doubts if distorted is None else [*doubts, _blame(*distorted)])
    return previews


def _for_each_cavity(
    check: Callable[[Sequence[Protocol], State, Noise, int], _Result],
    parts: Sequence[Turn],
    state: JointState,
) -> list[_Result]:
    """One cavity's check on each, with a warning for the first that fails it or waits too long."""
    results = []
    said = []
    for cavity, (turn, initial) in enumerate(zip(parts, state.cavities, strict=True)):
        with collecting_warnings() as messages:
            results.append(check([turn.protocol], turn.state, turn.noise, turn.cutoff))
        said += [f"{message} (cavity {cavity})" for message in messages]
        if turn.waits and (kept := _kept_while_waiting(turn, initial)) < _BAD_SHARE_KEPT:
            said.append(
                f"{_NOT_IDEAL}: cavity {cavity} waits {sum(turn.waits) * 1e6:.4g} µs for the "
                f"ancilla, and its noise leaves the joint state a fidelity of {kept:.2f}; use "
                "fewer rounds, or an ancilla for each"
            )
    if said:
        warn(said[0] + (f", and {len(said) - 1} more such" if len(said) > 1 else ""))
    return results


def _kept_while_waiting(turn: Turn, initial: State) -> float:
    """The entanglement fidelity Σ |tr(Kρ)|² of the wait, which sees spoilt correlations too.

    See Schumacher, Phys. Rev. A 54, 2614 (1996).
    """
    levels = min(initial.cutoff, turn.cutoff)
    rho = np.zeros((turn.cutoff, turn.cutoff), complex)
    rho[:levels, :levels] = initial.density_matrix(levels)
    # In one step for the whole wait, which is near enough for a warning.
    operators = rho[None]
    for channel in cavity_channels(turn.noise, turn.cutoff, sum(turn.waits)):
        operators = (channel[:, None] @ operators).reshape(-1, turn.cutoff, turn.cutoff)
        operators = operators[np.linalg.norm(operators, axis=(1, 2)) > 1e-4]
    return float((abs(np.trace(operators, axis1=1, axis2=2)) ** 2).sum())


# Noise is judged by what it does to the values, whichever source is the cause


@dataclass(frozen=True, eq=False)
class _Distortion:
    """How far noise moves the values.

    Attributes:
        size: As a share of the values' own size; NaN if that could not be computed.
        clean: The mean and variance without noise, shape (parts, 2).
        noisy: The same with it.
    """

    size: float
    clean: np.ndarray
    noisy: np.ndarray


def _distortion(protocol: Protocol, state: State, noise: Noise, cutoff: int) -> _Distortion:
    """Compare the mean m and the standard deviation s of the values with the noiseless ones.

    For a quadrature the size is the larger of √(Δm² + Δs²)/√(n̄ + ½) and |Δ ln s|/2, which sees a
    narrow peak widen however far out it lies. For a count it is |Δm|/max(n̄, 1).
    """
    nothing = np.zeros((0, 2))
    if protocol.measures == LOG_SCORE:  # it has no size of its own to be judged by
        return _Distortion(np.nan, nothing, nothing)
    if not noise.sources():
        return _Distortion(0.0, nothing, nothing)
    try:
        clean = protocol.moments(state, Noise(), cutoff)
        noisy = protocol.moments(state, noise, cutoff)
    except NoExactDistribution:
        return _Distortion(np.nan, nothing, nothing)
    shift = noisy[:, 0] - clean[:, 0]
    if not protocol.has_phase:
        return _Distortion(float(abs(shift).max() / max(state.mean_photons, 1)), clean, noisy)
    before, after = (np.sqrt(np.maximum(each[:, 1], 1e-12)) for each in (clean, noisy))
    moved = np.hypot(shift, after - before) / np.sqrt(state.mean_photons + 0.5)
    stretched = abs(np.log(after / before)) / 2
    return _Distortion(float(max(moved.max(), stretched.max())), clean, noisy)


def _blame(protocol: Protocol, state: State, noise: Noise, cutoff: int, found: _Distortion) -> str:
    """What the noise does, and which sources do most of it when they are on by themselves."""
    sources = noise.sources()

    def size_with(*names: str) -> float:
        return _distortion(protocol, state, noise.with_only(*names), cutoff).size

    alone = {
        name: size_with(name, *first.beside) - size_with(*first.beside)
        for name, (first, *_) in sources.items()
    }
    ranked = sorted(alone, key=alone.__getitem__, reverse=True)
    named = [n for n in ranked[1:] if alone[n] > _LARGEST_SHARE_NAMED * abs(alone[ranked[0]])]
    causes = " and ".join(
        f"{name} ({', '.join(each.name for each in sources[name])})" for name in [ranked[0], *named]
    )
    mean, variance = (
        f"from {_shown(found.clean[:, k])} to about {_shown(found.noisy[:, k])}" for k in (0, 1)
    )
    if protocol.has_phase:
        return (
            f"the noise takes their mean {mean} and their variance {variance}, chiefly by {causes}"
        )
    change = (found.noisy - found.clean)[0, 0]
    effect = "adds dark counts" if change > 0 else "loses photons"
    return (
        f"the noise {effect} and changes the mean count by {change:+.3g}, chiefly by {causes}; "
        'filter "unbiased" corrects the mean'
    )


def _shown(parts: np.ndarray) -> str:
    listed = ", ".join(f"{round(part, 3) + 0.0:.3g}" for part in parts.tolist())
    return listed if len(parts) == 1 else f"({listed})"

"""A calibration's numbers in words: with their units, and as changes to make in the laboratory."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Mapping

from ...model.noise import flip_probabilities
from ...model.round_models import Noise
from .coordinates import AMPLITUDE, PROBE_PHOTONS
from .runs import Preparation

_PREFIXES = {
    "Hz": ((1e6, "MHz"), (1e3, "kHz"), (1.0, "Hz")),
    "s": ((1.0, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns")),
}
_WORTH_CHANGING = 3.0  # standard errors
_LOPSIDED = 0.02
_USUAL_DECAY = 0.06
_LONGER_IN_E = 0.1
_LARGE_TURN = 0.05  # radians a round, which is 8 kHz at 1 µs
_WARM_QUBIT = (
    "Herald each shot, by reading the qubit before the first round and keeping those in g: it "
    "starts in e in {} % of them."
)
_WARM_CAVITY = (
    "Wait longer between shots, or empty the cavity first: it held {} thermal photons before the "
    "probes, and will before your states too."
)
_LEAKAGE = (
    "Lower the readout's power, or reset f to g as well: {} % of the readouts of e leave the qubit "
    "in f."
)
_PHOTONS = (
    "Lower the readout's power, or tune it with photons in the cavity: each one adds {} % to its "
    "error."
)


def with_error(value: float, error: float, unit: str = "") -> str:
    """Such as "3.012 ± 0.058 kHz": two digits of the error, and the value to match."""
    size, name = _prefix(max(abs(value), error), unit)
    rounded = float(f"{error / size:.2g}")
    digits = max(0, 1 - math.floor(math.log10(rounded)))
    return f"{value / size:z.{digits}f} ± {error / size:.{digits}f} {name}".rstrip()


def with_unit(value: float, unit: str, digits: int = 3) -> str:
    """Such as "500 µs"."""
    size, name = _prefix(abs(value), unit)
    return f"{value / size:.{digits}g} {name}".rstrip()


def held_value(value: object, unit: str) -> str:
    """A field of `Noise` to four digits, such as "0.1235 rad", "(0.01, 0.03)" or "None"."""
    if isinstance(value, tuple):
        return f"({', '.join(held_value(each, unit) for each in value)})"
    if not isinstance(value, int | float):
        return str(value)
    return with_unit(value, unit, digits=4) if value else "0"


def _prefix(size: float, unit: str) -> tuple[float, str]:
    choices = _PREFIXES.get(unit, ((1.0, unit),))
    return next((each for each in choices if size >= each[0]), choices[-1])


def advice(noise: Noise, prepared: Preparation, errors: Mapping[str, float]) -> list[str]:
    """What to check first, and what would undo each fault that stands clear of its standard error.

    Args:
        noise: What was found.
        prepared: The probes.
        errors: By name; that of "excited_rotation" is the error of its excess over `feed_forward`.
    """
    left_over = math.remainder(noise.excited_rotation - noise.feed_forward, 2 * math.pi)

    def frame_change(turn: float, error: float) -> str:
        if "feed_forward" in errors:  # then it need not be the number that the controller has
            change = with_error(turn, error, "rad")
            return f"Add {change} to the frame change after a recorded 1 (feed_forward)."
        wanted = with_error(noise.feed_forward + turn, error, "rad")
        return (
            f"Set the frame change after a recorded 1 (feed_forward) to {wanted}: "
            "each 1 lowers theta by that much for all later rounds."
        )

    remedies: dict[str, tuple[float, Callable[[float, float], str]]] = {
        "detuning": (noise.detuning, _retune),
        "coupling_error": (noise.coupling_error, _rescale("the interaction pulse")),
        "excited_rotation": (left_over, frame_change),
        "phase_offset": (noise.phase_offset, _rephase),
        "rotation_error": (noise.rotation_error, _rescale("the basis rotation's pulse")),
        AMPLITUDE: (prepared.amplitude - 1, _rescale("the displacement that makes the probes")),
        "initial_excitation": (noise.initial_excitation, _cure(_WARM_QUBIT, 100)),
        PROBE_PHOTONS: (prepared.probe_photons, _cure(_WARM_CAVITY)),
        "leakage": (noise.leakage, _cure(_LEAKAGE, 100)),
        "readout_error_per_photon": (noise.readout_error_per_photon, _cure(_PHOTONS, 100)),
    }
    clear = {
        name: remedy(fault, errors[name])
        for name, (fault, remedy) in remedies.items()
        if 0 < _WORTH_CHANGING * errors.get(name, math.inf) < abs(fault)
    }
    return [*_threshold(noise, errors), *_signs_and_gaps(noise, left_over, clear), *clear.values()]


def _threshold(noise: Noise, errors: Mapping[str, float]) -> list[str]:
    """A readout that errs mostly one way. A decay does that too, but only from e to g."""
    from_g, from_e = flip_probabilities(noise.readout_error)
    spread = math.hypot(*(errors.get(f"readout_error[{k}]", math.inf) for k in (0, 1)))
    margin = _WORTH_CHANGING * spread
    shares = f"g is misread in {100 * from_g:.1f} % of the readouts, and e in {100 * from_e:.1f} %"
    if from_g - margin > 2 * from_e + _LOPSIDED:
        return [f"Check for a wrong threshold, too near the cloud of g: {shares}."]
    if from_e - margin > 2 * from_g + _LOPSIDED + _USUAL_DECAY:
        cause = "too near the cloud of e, or else for a decay during the readout"
        return [f"Check for a wrong threshold, {cause}: {shares}."]
    return []


def _signs_and_gaps(noise: Noise, left_over: float, clear: Container[str]) -> list[str]:
    """Faults of a program that a change of frequency or phase would hide, and not mend."""
    causes = []
    played = noise.feed_forward
    if "excited_rotation" in clear and played:
        if abs(math.remainder(left_over + 2 * played, 2 * math.pi)) < abs(left_over) / 4:
            causes.append(
                "Check for a wrong sign, of chi or of the frames' phases: the frame change after "
                "a 1 doubles the cavity's turn, where it should undo it."
            )
        elif left_over / played > _LONGER_IN_E:
            causes.append(
                "Check for a gap in the timing, or a larger chi: the cavity turns in e as if the "
                f"reset came {100 * left_over / played:.0f} % later than planned."
            )
    turn = abs(2 * math.pi * noise.detuning * noise.round_time)
    if "detuning" in clear and turn > _LARGE_TURN:
        causes.append(
            "If the cavity's frequency is right, check for a gap in the timing: the phase slips "
            f"by {turn:.2f} rad a round, as it does when rounds are longer than planned."
        )
    return causes


def _cure(sentence: str, scale: float = 1) -> Callable[[float, float], str]:
    return lambda fault, error: sentence.format(with_error(scale * fault, scale * error))


def _retune(detuning: float, error: float) -> str:
    verb = "Raise" if detuning > 0 else "Lower"
    change = with_error(abs(detuning), error, "Hz")
    return f"{verb} the frequency of the cavity's drive, and so of its frame, by {change}."


def _rephase(offset: float, error: float) -> str:
    verb = "Lower" if offset > 0 else "Raise"
    change = with_error(abs(offset), error, "rad")
    return f"{verb} theta, the phase of the basis rotation's pulse, by {change}."


def _rescale(pulse: str) -> Callable[[float, float], str]:
    def remedy(excess: float, error: float) -> str:
        if excess <= -0.9:
            return f"Check {pulse}: it does next to nothing."
        factor = 1 / (1 + excess)
        return f"Multiply the amplitude of {pulse} by {with_error(factor, error * factor**2)}."

    return remedy

"""Homodyne or heterodyne samples from any detector."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..model.checks import check_array, check_positive, check_real, read_only, warn

_FEWEST_VACUUM_SAMPLES = 100


def check_efficiency(efficiency: Any) -> float:
    check_positive("efficiency", efficiency)
    return check_real("efficiency", efficiency, 0, 1)


class Quadratures:
    """Samples of x_θ = x cos θ + p sin θ, or of x + ip. `read_quadratures` gets them from files.

    Args:
        values: Real for homodyne, complex for heterodyne.
        phases: θ in radians, one for all or one for each. Heterodyne needs none; with them, a
            value stands for x_θ + i x_{θ+π/2}.
        efficiency: The detector's. A field of amplitude α is seen as one of √efficiency·α.
        vacuum_variance: What homodyne detection of the vacuum gives on the values' scale; the
            default is 1/2. Heterodyne shows twice that in each part, so values that are the
            amplitude α itself have `vacuum_variance=0.25`.
        vacuum: Samples of the vacuum from the same detector, in place of `vacuum_variance`. Their
            mean is subtracted, and their spread sets the scale.

    Attributes:
        values: At vacuum variance 1/2; for heterodyne, turned to θ = 0.
        phases: One for each value, or `None` for heterodyne.
    """

    def __init__(
        self,
        values: Any,
        phases: Any = None,
        *,
        efficiency: float = 1.0,
        vacuum_variance: float | None = None,
        vacuum: Any = None,
    ) -> None:
        values = _samples("values", values)
        heterodyne = np.iscomplexobj(values)
        if phases is None and not heterodyne:
            raise ValueError("homodyne values need phases; heterodyne values are complex")
        phases = check_array("phases", 0.0 if phases is None else phases)
        if phases.shape not in ((), values.shape):
            raise ValueError(
                f"phases must be one number or one for each of the {len(values):,} values, "
                f"got shape {phases.shape}"
            )
        if vacuum is None:
            variance = 0.5 if vacuum_variance is None else vacuum_variance
            values = values / np.sqrt(2 * check_positive("vacuum_variance", variance))
        elif vacuum_variance is None:
            values = _scaled_by(values, _samples("vacuum", vacuum))
        else:
            raise ValueError("vacuum and vacuum_variance both set the scale; keep one")
        self.efficiency = check_efficiency(efficiency)
        self.values = read_only(values * np.exp(1j * phases) if heterodyne else values)
        self.phases = None if heterodyne else np.broadcast_to(phases, values.shape)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        kind = "heterodyne"
        if self.phases is not None:
            distinct = np.degrees(np.unique(self.phases))
            listed = ", ".join(f"{phase:.4g}°" for phase in distinct[:13])
            kind = "homodyne at " + (listed if len(distinct) <= 12 else f"{len(distinct):,} phases")
        return f"<Quadratures: {len(self):,} samples, {kind}, efficiency {self.efficiency:g}>"


def _samples(name: str, given: Any) -> np.ndarray:
    samples = check_array(name, given, complex if np.iscomplexobj(given) else float)
    if samples.ndim != 1 or not len(samples):
        raise ValueError(f"{name} must be a list of samples, got shape {samples.shape}")
    return samples


def _scaled_by(values: np.ndarray, vacuum: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(vacuum) != np.iscomplexobj(values):
        raise ValueError("vacuum must be of the values' kind: both homodyne, or both heterodyne")
    if len(vacuum) < _FEWEST_VACUUM_SAMPLES or not (vacuum.real.std() and vacuum.std()):
        raise ValueError(f"vacuum needs at least {_FEWEST_VACUUM_SAMPLES} samples that vary")
    if len(vacuum) < len(values):
        warn(
            f"the vacuum trace is shorter than the data, and fixes their scale only to "
            f"{(2 * len(vacuum)) ** -0.5:.1%} and their offset to {(2 * len(vacuum)) ** -0.5:.2g}; "
            "no interval includes that"
        )
    variance = 2.0 if np.iscomplexobj(values) else 0.5  # of both parts together
    return (values - vacuum.mean()) * np.sqrt(variance) / vacuum.std(ddof=1)

"""The protocol written again in QuTiP, from the equations, and statistical assertions."""

import numpy as np
import pytest
import qutip
from scipy import stats

ignore_conditions = pytest.mark.filterwarnings("ignore:the values will not follow")
ignore_cutoff = pytest.mark.filterwarnings("ignore:cutoff .* loses")

# Each statistical assertion fails by chance this rarely.
FALSE_ALARM = 1e-4
SIGMAS = stats.norm.isf(FALSE_ALARM / 2)


def ks_limit(shots):
    """The Dvoretzky-Kiefer-Wolfowitz bound, which also holds for discrete laws."""
    return np.sqrt(np.log(2 / FALSE_ALARM) / (2 * shots))


def assert_moments(values, mean, variance):
    shots, deviations = len(values), values - values.mean()
    assert abs(values.mean() - mean) < SIGMAS * np.sqrt(variance / shots)
    assert abs(values.var() - variance) < SIGMAS * (deviations**2).std() / np.sqrt(shots)


def assert_frequencies(bits, probabilities):
    """A chi-squared test of whole records; the index of a record has round k in bit k."""
    counts = np.bincount(bits @ 2 ** np.arange(bits.shape[1]), minlength=len(probabilities))
    assert not counts[probabilities < 1e-13].any()
    expected = probabilities * len(bits)
    rare = expected < 10
    observed = np.append(counts[~rare], counts[rare].sum())
    expected = np.append(expected[~rare], expected[rare].sum())
    squares = ((observed - expected) ** 2 / np.maximum(expected, 3)).sum()
    assert squares < stats.chi2.isf(FALSE_ALARM, len(expected) - 1)


def random_state(levels, rank, seed):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(levels, rank)) + 1j * rng.normal(size=(levels, rank))
    rho = factor @ factor.conj().T
    return rho / np.trace(rho).real


def padded(rho, cutoff):
    return np.pad(rho, (0, cutoff - len(rho)))


def interaction(name, angle, cutoff, steps=1):
    """On qubit ⊗ cavity; qutip.create(2) is |1⟩⟨0|."""
    if name != "conditional_displacement":
        exchange = qutip.create(2) & qutip.destroy(cutoff)
        return (-1j * angle * (exchange + exchange.dag())).expm()
    half = (-1j * angle / steps / 8**0.5 * (qutip.sigmax() & qutip.position(cutoff))).expm()
    full = (-1j * angle / steps / 2**0.5 * (qutip.sigmay() & qutip.momentum(cutoff))).expm()
    return (half * full * half) ** steps


def decoherence(noise, cutoff, cavity_time, qubit_time):
    """The solution of the master equation, as a superoperator on qubit ⊗ cavity."""
    a, lower = qutip.qeye(2) & qutip.destroy(cutoff), qutip.destroy(2) & qutip.qeye(cutoff)
    cavity, qubit = [], []
    if noise.cavity_t1:
        cavity.append(np.sqrt((1 + noise.thermal_photons) / noise.cavity_t1) * a)
        cavity.append(np.sqrt(noise.thermal_photons / noise.cavity_t1) * a.dag())
    if noise.cavity_tphi:
        cavity.append(np.sqrt(2 / noise.cavity_tphi) * a.dag() * a)
    relaxation = 1 / noise.qubit_t1 if noise.qubit_t1 else 0
    qubit.append(np.sqrt(relaxation) * lower)
    if noise.qubit_t2:
        qubit.append(np.sqrt(2 / noise.qubit_t2 - relaxation) * lower.dag() * lower)
    kerr = np.pi * noise.kerr * a.dag() ** 2 * a**2
    generator = cavity_time * qutip.liouvillian(kerr, cavity)
    return (generator + qubit_time * qutip.liouvillian(0 * a, qubit)).to("dense").expm()


def record_probabilities(protocol, rho, noise, cutoff):
    """The probability of every record, by following density matrices down all the branches."""
    identity = qutip.qeye(cutoff)
    qubit_time = noise.round_time if noise.qubit_time is None else noise.qubit_time
    decay = decoherence(noise, cutoff, noise.round_time, qubit_time)
    flips = np.broadcast_to(noise.readout_error, 2)
    branches = [qutip.Qobj(padded(rho, cutoff))]
    for k, angle in enumerate(protocol.coupling.angles):
        excited = noise.reset_error if k else 0
        unitary = interaction(protocol.interaction, angle, cutoff, protocol.trotter_steps)
        if protocol.kind == "photon_counting":
            observable = qutip.sigmaz()
        else:
            # ⟨σy⟩ follows -x and ⟨σx⟩ follows +p.
            theta = protocol.theta + (np.pi / 2 * (k % 2) if protocol.kind == "heterodyne" else 0)
            observable = np.sin(theta) * qutip.sigmax() - np.cos(theta) * qutip.sigmay()
        zeros, ones = [], []
        for cavity in branches:
            joint = qutip.qdiags([1 - excited, excited], 0) & cavity
            joint = decay(unitary * joint * unitary.dag())
            plus, minus = (
                ((((1 + sign * observable) / 2) & identity) * joint).ptrace(1) for sign in (1, -1)
            )
            zeros.append((1 - flips[0]) * plus + flips[1] * minus)
            ones.append(flips[0] * plus + (1 - flips[1]) * minus)
        branches = zeros + ones
    return np.array([branch.tr().real for branch in branches])


def all_records(rounds):
    return np.arange(2**rounds)[:, None] >> np.arange(rounds) & 1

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
    hamiltonian = (
        np.pi * noise.kerr * a.dag() ** 2 * a**2 + 2 * np.pi * noise.detuning * a.dag() * a
    )
    generator = cavity_time * qutip.liouvillian(hamiltonian, cavity)
    return (generator + qubit_time * qutip.liouvillian(0 * a, qubit)).to("dense").expm()


def waiting(noise, cutoff):
    """Until the reset, the cavity turns while the qubit is in e, and it decays."""
    lower = qutip.destroy(2) & qutip.qeye(cutoff)
    turn = noise.excited_rotation * (qutip.num(2) & qutip.num(cutoff))
    decays = [np.sqrt(noise.excited_time / noise.qubit_t1) * lower] if noise.qubit_t1 else []
    return qutip.liouvillian(turn, decays).to("dense").expm()


def follow_records(rho, noise, cutoff, rounds, reset, play):
    """The probability of every record, by following density matrices down all the branches.

    `play(bits)` gives the next round's unitary, and the axis of its basis rotation or `None`.
    """
    identity = qutip.qeye(cutoff)
    qubit_time = noise.round_time if noise.qubit_time is None else noise.qubit_time
    decay = decoherence(noise, cutoff, noise.round_time, qubit_time)
    wait = waiting(noise, cutoff)
    flips = np.broadcast_to(noise.readout_error, 2)
    ground, excited = (qutip.fock_dm(2, level) & identity for level in (0, 1))
    flip = qutip.sigmax() & identity
    frame = qutip.qeye(2) & (1j * noise.feed_forward * qutip.num(cutoff)).expm()

    def after_reset(joint, bit):
        if bit:
            joint = frame * joint * frame.dag()
        if reset != "feedback":
            joint = qutip.fock_dm(2, 0) & joint.ptrace(1)
        elif bit:
            joint = flip * joint * flip
        return (1 - noise.reset_error) * joint + noise.reset_error * flip * joint * flip

    branches = [qutip.fock_dm(2, 0) & qutip.Qobj(padded(rho, cutoff))]
    for done in range(rounds):
        zeros, ones = [], []
        for bits, joint in zip(all_records(done), branches, strict=True):
            unitary, axis = play(list(bits))
            joint = decay(unitary * joint * unitary.dag())
            if axis is not None:
                about = np.cos(axis) * qutip.sigmax() + np.sin(axis) * qutip.sigmay()
                rotation = (0.25j * np.pi * (1 + noise.rotation_error) * about).expm() & identity
                joint = rotation * joint * rotation.dag()
            in_g, in_e = (wait(level * joint * level) for level in (ground, excited))
            zeros.append(after_reset((1 - flips[0]) * in_g + flips[1] * in_e, 0))
            ones.append(after_reset(flips[0] * in_g + (1 - flips[1]) * in_e, 1))
        branches = zeros + ones
    return np.array([branch.tr().real for branch in branches])


def record_probabilities(protocol, rho, noise, cutoff):
    """For homodyne, heterodyne and photon counting."""
    unitaries = [
        interaction(
            protocol.interaction, angle * (1 + noise.coupling_error), cutoff, protocol.trotter_steps
        )
        for angle in protocol.coupling.angles
    ]

    def play(bits):
        if protocol.kind == "photon_counting":
            return unitaries[len(bits)], None
        quarter_turn = np.pi / 2 * (len(bits) % 2) * (protocol.kind == "heterodyne")
        return unitaries[len(bits)], protocol.theta + quarter_turn + noise.phase_offset

    return follow_records(rho, noise, cutoff, protocol.rounds, protocol.reset, play)


def all_records(rounds):
    return np.arange(2**rounds)[:, None] >> np.arange(rounds) & 1

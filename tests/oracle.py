"""The protocol written again in QuTiP, from the equations, and statistical assertions."""

import numpy as np
import pytest
import qutip
from scipy import stats

from qubitdyne_qiskit import Noise
from qubitdyne_qiskit.protocols.aimed import Aimed

ignore_conditions = pytest.mark.filterwarnings("ignore:the values will not follow")
ignore_cutoff = pytest.mark.filterwarnings("ignore:cutoff .* loses")

# Each statistical assertion fails by chance this rarely.
FALSE_ALARM = 1e-4
SIGMAS = stats.norm.isf(FALSE_ALARM / 2)

# The faults of an ordinary machine, much enlarged: each alone, and all with others that they meet.
FAULTS = {
    "warm": Noise(initial_excitation=0.2),
    "leaky": Noise(leakage=0.3),
    "leaky for a while": Noise(leakage=0.3, leakage_time=1.5e-6),
    "photons in the readout": Noise(readout_error_per_photon=0.15),
    "all": Noise(
        initial_excitation=0.2,
        leakage=0.25,
        leakage_time=2e-6,
        readout_error_per_photon=0.12,
        readout_error=(0.03, 0.08),
        reset_error=0.07,
        cavity_t1=8e-6,
        detuning=4e4,
        qubit_t1=9e-6,
        excited_rotation=0.5,
        excited_time=0.6e-6,
        feed_forward=0.3,
    ),
}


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


def follow_records(rho, noise, cutoff, rounds, reset, play, aim=None):
    """The probability of every record, by following density matrices down all the branches.

    `play(bits)` gives the next round's unitary, and the axis of its basis rotation or `None`.
    `aim(bits)` gives its tilt and its displacement.
    """
    identity = qutip.qeye(cutoff)
    qubit_time = noise.round_time if noise.qubit_time is None else noise.qubit_time
    qubit_decay = decoherence(noise, cutoff, 0, qubit_time)
    wait = waiting(noise, cutoff)
    cavity_decay = decoherence(noise, cutoff, noise.round_time, 0)
    photons = np.arange(cutoff)
    wrong = [
        np.clip(error + photons * noise.readout_error_per_photon, 0, max(error, 0.5))
        for error in np.broadcast_to(noise.readout_error, 2)
    ]
    # √P(bit | level, n) on that level, indexed [level][bit].
    reading = [
        [qutip.fock_dm(2, level) & qutip.qdiags(np.sqrt(chance), 0) for chance in by_bit]
        for level, by_bit in enumerate([(1 - wrong[0], wrong[0]), (wrong[1], 1 - wrong[1])])
    ]
    flip = qutip.sigmax() & identity
    frame = qutip.qeye(2) & (1j * noise.feed_forward * qutip.num(cutoff)).expm()
    f_stays = np.exp(-noise.round_time / noise.leakage_time) if noise.leakage_time else 1.0

    def after_reset(joint, bit):
        if bit:
            joint = frame * joint * frame.dag()
        if reset != "feedback":
            return qutip.fock_dm(2, 0) & joint.ptrace(1)
        return flip * joint * flip if bit else joint

    def after_bit(joint, in_f, bit):
        """From the rotated qubit ⊗ cavity, and the cavity's part for which the qubit is in f."""
        # The cavity's decoherence comes after the readout has felt its photons.
        in_g, in_e = (cavity_decay(each[bit] * joint * each[bit]) for each in reading)
        leaked = noise.leakage * in_e + bit * cavity_decay(qutip.fock_dm(2, 1) & in_f)
        leaked = qutip.qdiags(leaked.ptrace(1).diag(), 0)
        joint = after_reset(wait(in_g + (1 - noise.leakage) * in_e), bit)
        joint += (1 - f_stays) * (qutip.fock_dm(2, 1) & leaked)
        joint = (1 - noise.reset_error) * joint + noise.reset_error * flip * joint * flip
        return joint, f_stays * leaked

    qubit = qutip.qdiags([1 - noise.initial_excitation, noise.initial_excitation], 0)
    branches = [(qubit & qutip.Qobj(padded(rho, cutoff)), 0 * identity)]
    for done in range(rounds):
        zeros, ones = [], []
        for bits, (joint, in_f) in zip(all_records(done), branches, strict=True):
            unitary, axis = play(list(bits))
            tilt, beta = aim(list(bits)) if aim else (np.pi / 2, 0)
            if beta:
                shift = qutip.displace(cutoff, beta * (1 + noise.displacement_error))
                unitary, in_f = unitary * (qutip.qeye(2) & shift), shift * in_f * shift.dag()
            joint = qubit_decay(unitary * joint * unitary.dag())
            if axis is not None:
                about = np.cos(axis) * qutip.sigmax() + np.sin(axis) * qutip.sigmay()
                rotation = (0.5j * tilt * (1 + noise.rotation_error) * about).expm() & identity
                joint = rotation * joint * rotation.dag()
            zeros.append(after_bit(joint, in_f, 0))
            ones.append(after_bit(joint, in_f, 1))
        branches = zeros + ones
    return np.array([(joint.tr() + in_f.tr()).real for joint, in_f in branches])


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


def aimed_probabilities(protocol, rho, noise, cutoff):
    """For an aimed protocol, from its tables alone."""

    def node(bits):
        if len(protocol.angles) == protocol.rounds:
            return len(bits)
        return int("1" + "".join(map(str, bits[::-1])), 2) - 1

    def play(bits):
        angle = protocol.angles[node(bits)] * (1 + noise.coupling_error)
        unitary = interaction(protocol.interaction, angle, cutoff, protocol.trotter_steps)
        return unitary, protocol.thetas[node(bits)] + noise.phase_offset

    def aim(bits):
        return protocol.tilts[node(bits)], protocol.displacements[node(bits)]

    return follow_records(rho, noise, cutoff, protocol.rounds, protocol.reset, play, aim)


def random_aimed(rounds, feedback, seed, *, size=0.4, largest_angle=1.5, **fields):
    """An aimed protocol with no symmetry; its displacements' parts have the spread `size`."""
    rng = np.random.default_rng(seed)
    nodes = 2**rounds - 1 if feedback else rounds
    return Aimed(
        rng.uniform(0.3 * largest_angle, largest_angle, nodes),
        rng.uniform(-1, 3, nodes),
        rng.uniform(-3, 3, nodes),
        size * rng.normal(size=(nodes, 2)) @ [1, 1j],
        rng.normal(size=2**rounds),
        [0.6, 0.48j, -0.64],
        **fields,
    )


def all_records(rounds):
    return np.arange(2**rounds)[:, None] >> np.arange(rounds) & 1

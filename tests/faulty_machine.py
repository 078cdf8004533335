"""A laboratory's machine as quantum trajectories, written from the equations and sharing no code
with the package. It has the faults that a laboratory does not know, and the knobs that it turns.
"""

import math
from dataclasses import dataclass

import numba
import numpy as np
from scipy.special import factorial

LEVELS = 22
# The coupling that `design` gives for tomography of the α = 2 cat.
# fmt: off
DESIGN = [
    0.266, 0.272, 0.278, 0.285, 0.293, 0.301, 0.310, 0.320, 0.332, 0.345, 0.360, 0.378, 0.398,
    0.423, 0.454, 0.494, 0.547, 0.624, 0.748, 0.988, 1.566,
]
# fmt: on


def coherent_ket(alpha):
    n = np.arange(LEVELS)
    ket = complex(alpha) ** n / np.sqrt(factorial(n))
    return ket / np.linalg.norm(ket)


def cat_ket(alpha, sign=1):
    ket = coherent_ket(alpha) + sign * coherent_ket(-alpha)
    return ket / np.linalg.norm(ket)


@dataclass(frozen=True)
class Machine:
    """Frequencies are counted from any common origin. A gain is what comes out of a pulse of 1."""

    round_time: float = 1e-6
    cavity_frequency: float = 0.0
    kerr: float = 0.0
    lifetime: float = np.inf
    wrong_bit: tuple[float, float] = (0.0, 0.0)
    turn_in_e: float = 0.0
    cable_phase: float = 0.0
    swap_gain: float = 1.0
    rotation_gain: float = 1.0
    probe_gain: float = 1.0
    qubit_phase_flips: float = 0.0
    # The knobs.
    drive_frequency: float = 0.0
    swap_amplitude: float = 1.0
    rotation_amplitude: float = 1.0
    probe_amplitude: float = 1.0
    theta_shift: float = 0.0
    theta_lowered_after_one: float = 0.0

    def probe(self, alpha):
        return coherent_ket(alpha * self.probe_gain * self.probe_amplitude)

    def bits(self, protocol, ket, shots, rng):
        """Of a protocol it reads only the kind, the angles, theta and the reset."""
        angles = np.array(protocol.coupling.angles) * self.swap_gain * self.swap_amplitude
        thetas = np.full(len(angles), protocol.theta + self.cable_phase + self.theta_shift)
        if protocol.kind == "heterodyne":
            thetas[1::2] += np.pi / 2
        rotation = -np.pi / 2 * self.rotation_gain * self.rotation_amplitude
        n = np.arange(LEVELS + 1)
        energies = (self.cavity_frequency - self.drive_frequency) * n + self.kerr / 2 * n * (n - 1)
        bits = np.zeros((shots, len(angles)), np.int8)
        _trajectories(
            np.append(ket, 0),
            np.cos(np.outer(angles, np.sqrt(n))),
            np.sin(np.outer(angles, np.sqrt(n))),
            thetas,
            0.0 if protocol.kind == "photon_counting" else rotation,
            np.exp(-1j * np.pi * energies * self.round_time),
            np.exp(-self.round_time / self.lifetime * n / 2),
            np.exp(-1j * self.turn_in_e * n),
            np.array(self.wrong_bit),
            self.qubit_phase_flips,
            self.theta_lowered_after_one,
            protocol.reset == "feedback",
            rng.random((shots, len(angles), 5)),
            np.zeros((3, LEVELS + 1), complex),
            bits,
        )
        return bits


# The machine of the calibration's acceptance: every fault at once.
FAULTY = Machine(
    cavity_frequency=3e3,
    kerr=-500.0,
    lifetime=500e-6,
    wrong_bit=(0.01, 0.03),
    turn_in_e=0.03,
    swap_gain=0.96,
)


@numba.njit(fastmath=True, error_model="numpy")
def _trajectories(
    ket, cosines, sines, thetas, rotation, half_turn, surviving, turn_in_e, wrong_bit, phase_flips,
    lowering, feedback, draws, work, bits,
):  # fmt: skip
    psi = work[0]
    g = work[1]
    e = work[2]
    kept = surviving[2]
    c = math.cos(rotation / 2)
    s = math.sin(rotation / 2)
    for shot in range(len(bits)):
        for n in range(LEVELS + 1):
            psi[n] = ket[n]
        top = LEVELS
        starts_in_e = False
        lowered = 0.0
        for k in range(len(thetas)):
            while top > 1 and _weight(psi[top - 1]) < 1e-13:  # empty levels cost time
                top -= 1
                psi[top] = 0
            top = min(top + starts_in_e, LEVELS)
            axis = complex(math.cos(thetas[k] - lowered), math.sin(thetas[k] - lowered))
            flip = -1.0 if draws[shot, k, 0] < phase_flips else 1.0
            chance_of_e = 0.0
            for n in range(top):
                # exp(−iφ(aσ₊ + a†σ₋)) couples |g, n⟩ to |e, n − 1⟩.
                if starts_in_e:
                    in_g = -1j * sines[k, n] * psi[n - 1]
                    in_e = flip * cosines[k, n + 1] * psi[n]
                else:
                    in_g = cosines[k, n] * psi[n]
                    in_e = -1j * flip * sines[k, n + 1] * psi[n + 1]
                g[n] = c * in_g - 1j * s * axis.conjugate() * in_e
                e[n] = c * in_e - 1j * s * axis * in_g
                chance_of_e += _weight(e[n])
            found = int(draws[shot, k, 1] < chance_of_e)
            scale = 1 / math.sqrt(chance_of_e if found else 1 - chance_of_e)

            # Draw a photon number, and how many of those are lost: that is the loss's own law.
            draw = draws[shot, k, 2]
            photons = 0
            for n in range(top):
                psi[n] = (e[n] * turn_in_e[n] if found else g[n]) * half_turn[n] * scale
                draw -= _weight(psi[n])
                photons += draw > 0
            draw = draws[shot, k, 3]
            for _ in range(min(photons, top - 1)):
                if draw < kept:
                    draw /= kept  # which is uniform again
                else:
                    draw = (draw - kept) / (1 - kept)
                    for n in range(top):
                        psi[n] = math.sqrt(n + 1) * psi[n + 1]
            norm = 0.0
            for n in range(top):
                psi[n] *= surviving[n] * half_turn[n]
                norm += _weight(psi[n])
            scale = 1 / math.sqrt(norm)
            for n in range(top):
                psi[n] *= scale

            bit = found ^ int(draws[shot, k, 4] < wrong_bit[found])
            bits[shot, k] = bit
            lowered += lowering * bit
            starts_in_e = feedback and bit != found


@numba.njit
def _weight(amplitude):
    return amplitude.real**2 + amplitude.imag**2

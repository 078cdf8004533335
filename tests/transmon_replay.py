"""A saved pulse file, played on a transmon as a controller would. Nothing here is the package's.

The Hamiltonians are written from the manual, in the bare basis and with no displaced frame. States
are kept in one rotating frame, the qubit line's, so the e-f and sideband lines carry a tone.
"""

import json
import math

import numpy as np
from scipy.special import gammaln

TWO_PI = 2 * np.pi
SUBSTEPS = 8


def lowering(size):
    return np.diag(np.sqrt(np.arange(1.0, size)), 1)


def coherent_ket(alpha, cutoff):
    n = np.arange(cutoff)
    ket = complex(alpha) ** n * np.exp(-gammaln(n + 1) / 2)
    return ket / np.linalg.norm(ket)


def complex_lines(listed):
    return {line: np.array(z["real"]) + 1j * np.array(z["imag"]) for line, z in listed.items()}


class Transmon:
    """Kets have the shape (levels, cutoff, columns). `changes` alter the machine alone."""

    def __init__(self, path, levels, cutoff, substeps=SUBSTEPS, **changes):
        self.file = json.loads(path.read_text())
        self.tuned = self.file["device"]
        self.device = device = {"detuning": 0.0, **self.tuned, **changes}
        self.levels, self.cutoff, self.substeps = levels, cutoff, substeps
        self.level, self.n = level, n = np.indices((levels, cutoff))
        hertz = device["anharmonicity"] / 2 * level * (level - 1)
        hertz = hertz + device["kerr"] / 2 * n * (n - 1) + device["detuning"] * n
        if device["kind"] == "ecd":
            hertz += device["chi"] * (0.5 - level) * n - device["chi_prime"] / 2 * level * n * (
                n - 1
            )
        elif device["kind"] == "sideband":
            step = device["chi_f"] - device["chi_e"]
            hertz -= (level > 0) * (device["chi_e"] + (level - 1) * step) * n
        self.energies = TWO_PI * hertz
        self.basis = None
        self.qubit_frame = 0.0  # less the cavity's; only a flux device needs it
        if device["kind"] == "flux":
            self._dress()
        self.axes = {size: np.linalg.eigh(lowering(size) + lowering(size).T) for size in n.shape}

    def _dress(self):
        """Both modes turn at the qubit line's frequency, so that the exchange stands still."""
        joined = next(e for e in self.file["timing"] if "frames_joined" in e)
        self.qubit_frame = TWO_PI * joined["frame_difference"]
        bare = self.energies + TWO_PI * self.device["idle_detuning"] * self.level
        bare -= self.qubit_frame * (self.level + self.n)
        exchange = np.kron(lowering(self.levels).T, lowering(self.cutoff))
        self.idle = np.diag(bare.ravel()) + TWO_PI * self.device["coupling"] * (
            exchange + exchange.T
        )
        values, vectors = np.linalg.eigh(self.idle)
        order = abs(vectors).argmax(axis=1)
        self.basis = vectors[:, order] * np.sign(vectors[:, order].diagonal())
        self.energies = values[order].reshape(self.n.shape)

    def arriving(self, samples):
        """The filter's output, averaged over each substep, in radians a second."""
        dt = self.file["dt"] / self.substeps
        tau = 1 / (TWO_PI * self.device["bandwidth"])
        out, y = [], 0.0
        for sample in np.repeat(TWO_PI * samples, self.substeps):
            after = sample + (y - sample) * math.exp(-dt / tau)
            out.append(sample - tau * (after - y) / dt)
            y = after
        return np.array(out)

    def _exact_step(self, line, amplitude, dt, kets):
        """For the flux device, whose idle Hamiltonian is not diagonal in the bare basis."""
        drive = amplitude / 2 * np.kron(lowering(self.levels).T, np.eye(self.cutoff))
        if line == "flux":
            drive = np.diag(amplitude.real / 2 * self.level.ravel())
        values, vectors = np.linalg.eigh(self.idle + drive + drive.conj().T)
        vectors = self.basis.T @ vectors
        flat = vectors.conj().T @ kets.reshape(len(values), -1)
        return (vectors @ (np.exp(-1j * values * dt)[:, None] * flat)).reshape(kets.shape)

    def _cavity_step(self, amplitude, start, dt, kets):
        """For the flux device, in the frame of the cavity's line, where its drive stands still."""
        excitations = self.qubit_frame * (self.level + self.n)
        drive = amplitude * np.kron(np.eye(self.levels), lowering(self.cutoff).T)
        static = self.idle + np.diag(excitations.ravel())
        values, vectors = np.linalg.eigh(static + drive + drive.conj().T)
        vectors = self.basis.T @ vectors
        flat = (np.exp(-1j * excitations * start)[..., None] * kets).reshape(len(values), -1)
        flat = vectors @ (np.exp(-1j * values * dt)[:, None] * (vectors.conj().T @ flat))
        return np.exp(1j * excitations * (start + dt))[..., None] * flat.reshape(kets.shape)

    def _kick(self, line, area, dt, kets):
        """exp(−i(area·raising + adjoint)), and the sideband's Stark shift."""
        if line == "sideband":
            stark = np.exp(0.5j * self.device["stark_coefficient"] / TWO_PI * abs(area) ** 2 / dt)
            angle = abs(area) * np.sqrt(self.n[0, 1:, None])
            phase = np.exp(1j * np.angle(area))
            kets = kets.copy()
            kets[2] *= stark
            g, f = kets[0, 1:].copy(), kets[2, :-1].copy()
            kets[0, 1:] = np.cos(angle) * g - 1j * np.sin(angle) * f / phase
            kets[2, :-1] = np.cos(angle) * f - 1j * np.sin(angle) * g * phase
            kets[2] *= stark
            return kets
        axis, size = (1, abs(area)) if line == "cavity" else (0, abs(area) / 2)
        values, vectors = self.axes[kets.shape[axis]]
        turn = np.exp(1j * np.angle(area) * np.arange(len(values)))[:, None]
        flat = np.ascontiguousarray(np.moveaxis(kets, axis, 0).reshape(len(values), -1) / turn)
        flat = np.exp(-1j * size * values)[:, None] * (vectors.T @ flat.view(float)).view(complex)
        flat = turn * (vectors @ flat.view(float)).view(complex)
        return np.moveaxis(flat.reshape(len(values), -1, kets.shape[2]), 0, axis)

    def pulse_steps(self, line, samples, start):
        """For each substep, a function that takes kets through it."""
        dt = self.file["dt"] / self.substeps
        amplitudes = self.arriving(samples)
        if line in ("ef", "sideband"):
            times = start + dt * (np.arange(len(amplitudes)) + 0.5)
            carrier = TWO_PI * self.tuned["anharmonicity"]
            amplitudes = amplitudes * np.exp(-1j * carrier * times)
        half = np.exp(-0.5j * dt * self.energies)[..., None]
        for k, a in enumerate(amplitudes):
            if self.basis is not None and line == "cavity":
                yield lambda kets, a=a, k=k: self._cavity_step(a, start + k * dt, dt, kets)
            elif self.basis is not None:
                yield lambda kets, a=a: self._exact_step(line, a, dt, kets)
            else:
                yield lambda kets, a=a: half * self._kick(line, a * dt, dt, half * kets)

    def pulse(self, state, line, samples, start):
        for step in self.pulse_steps(line, samples, start):
            state = step(state)
        return state

    def wait(self, state, seconds):
        return self.turn(state, -self.energies * seconds)

    def turn(self, state, phases):
        return np.exp(1j * phases)[..., None] * state

    def _events(self, state, events, frames, bit=None):
        whole = complex_lines(self.file["samples"])
        for event in events:
            chosen = event.get("bit", bit) == bit
            if event["name"] == "frame change":
                frames["cavity"] += chosen * event["cavity"]
                frames["qubit"] += chosen * event["qubit"]
                frames["sideband"] += chosen * (event["qubit"] - event["cavity"])
                continue
            first, count = (round(event[key] / self.file["dt"]) for key in ("start", "duration"))
            lines = {line: z[first : first + count] for line, z in whole.items()}
            lines = complex_lines(event["samples"]) if "samples" in event else lines
            played = [(line, z) for line, z in lines.items() if z.any() and chosen]
            for line, samples in played:
                state = self.pulse(
                    state, line, samples * np.exp(-1j * frames[line]), event["start"]
                )
            assert len(played) <= 1
            state = state if played else self.wait(state, event["duration"])
            if "frames_joined" in event:
                frames["qubit"] = frames["cavity"] - self.qubit_frame * event["frames_joined"]
        return state

    def play(self, state, project):
        """The state at the round's end, in the cavity's frame, by the level found and the bit."""
        timing = self.file["timing"]
        readout = [event["name"] for event in timing].index("readout")
        frames = dict.fromkeys(("cavity", "qubit", "sideband", "ef", "flux"), 0.0)
        state = self._events(state, timing[:readout], frames)
        for found, bit, projected in project(state):
            own = dict(frames)
            after = self._events(projected, timing[readout:], own, bit)
            angle = own["cavity"] - self.qubit_frame * timing[-1]["start"]
            yield found, bit, self.turn(after, angle * self.n)

    def kraus(self, photons):
        """For bit 0 and for bit 1, the operators on the lowest levels, under a perfect reset."""
        start = np.zeros((self.levels, self.cutoff, photons), complex)
        start[0, :photons] = np.eye(photons)

        def project(kets):
            for found in range(self.levels):
                yield found, min(found, 1), kets * (self.level == found)[..., None]

        by_bit = [[], []]
        for _, bit, kets in self.play(start, project):
            by_bit[bit] += [each for each in kets[:, :photons] if abs(each).max() > 3e-4]
        return [np.array(each) for each in by_bit]


class LossyTransmon(Transmon):
    """The master equation, for density matrices of the shape (branches, states, states)."""

    def __init__(self, path, levels, cutoff):
        super().__init__(path, levels, cutoff)
        device = self.device
        a = np.kron(np.eye(levels), lowering(cutoff))
        b = np.kron(lowering(levels), np.eye(cutoff))
        self.jumps = np.array(
            [
                np.sqrt((1 + device["thermal_photons"]) / device["cavity_t1"]) * a,
                np.sqrt(device["thermal_photons"] / device["cavity_t1"]) * a.T,
                np.sqrt(2 / device["cavity_tphi"]) * a.T @ a,
                np.sqrt(2 / device["qubit_t2"] - 1 / device["qubit_t1"]) * b.T @ b,
                *(
                    b * (self.level.ravel() == k) / np.sqrt(device["qubit_t1"])
                    for k in range(1, levels)
                ),
            ]
        )
        self.leaving = (self.jumps**2).sum(axis=(0, 1))

    def _decay(self, rho, dt):
        def rate(rho):
            jumped = (self.jumps[:, None] @ rho @ self.jumps.swapaxes(1, 2)[:, None]).sum(axis=0)
            return jumped - (self.leaving[:, None] + self.leaving) / 2 * rho

        return rho + dt * rate(rho + dt / 2 * rate(rho))

    def pulse(self, rho, line, samples, start):
        steps = list(self.pulse_steps(line, samples, start))
        dt = self.file["dt"]
        rho = self._decay(rho, dt / 2)
        for k in range(len(samples)):
            unitary = np.eye(self.n.size, dtype=complex).reshape(*self.n.shape, -1)
            for step in steps[k * self.substeps : (k + 1) * self.substeps]:
                unitary = step(unitary)
            unitary = unitary.reshape(self.n.size, -1)
            rho = self._decay(
                unitary @ rho @ unitary.conj().T, dt if k < len(samples) - 1 else dt / 2
            )
        return rho

    def wait(self, rho, seconds):
        count = math.ceil(seconds / 2e-9)
        half = -self.energies * seconds / count / 2
        for _ in range(count):
            rho = self.turn(self._decay(self.turn(rho, half), seconds / count), half)
        return rho

    def turn(self, rho, phases):
        factors = np.exp(1j * phases).ravel()
        return factors[:, None] * rho * factors.conj()

    def _diagonal(self, rho):
        """The transmon as a mixture of its levels."""
        return rho * (self.level.ravel()[:, None] == self.level.ravel())

    def round(self, rho):
        """The states after bit 0 and after bit 1, each with its probability as its trace."""
        from_g, from_e = self.device["readout_error"]
        as_zero = np.where(self.level.ravel() == 0, 1 - from_g, from_e)[:, None]

        def project(rho):
            yield None, 0, self._diagonal(rho) * as_zero
            yield None, 1, self._diagonal(rho) * (1 - as_zero)

        after = np.concatenate([self._diagonal(each) for _, _, each in self.play(rho, project)])
        blocks = np.einsum("blmln->blmn", after.reshape(-1, *self.n.shape, *self.n.shape)).copy()
        if self.file["round"]["reset"] == "unconditional":
            blocks[:, 0], blocks[:, 1:] = blocks.sum(axis=1), 0
        blocks[:, :2] += self.device["reset_error"] * (blocks[:, [1, 0]] - blocks[:, :2])
        return np.einsum("blmn,lk->blmkn", blocks, np.eye(self.levels)).reshape(after.shape)


def swap_kraus(angle, theta, cutoff):
    """K± = (C ± exp(−iθ) S)/√2."""
    roots = np.sqrt(np.arange(cutoff))
    keep, take = np.diag(np.cos(angle * roots)), np.diag(np.sin(angle * roots[1:]), 1)
    return [(keep + sign * np.exp(-1j * theta) * take)[None] / 2**0.5 for sign in (1, -1)]


def ks_between(first, second, ket, angle, rounds):
    """Between the laws of the mode-matched J under two instruments, by Gil-Pelaez's formula."""
    spacing = 0.4
    k = spacing * (np.arange(24) + 0.5)
    values = []
    for zero, one in (first, second):
        rho = np.outer(ket, ket.conj()) * np.ones((len(k), 1, 1))
        for f in angle / 2**0.5 * np.exp(-(angle**2) * np.arange(rounds) / 2):
            phase = np.exp(1j * k * f)[:, None, None]
            after = [sum(K @ rho @ K.conj().T for K in kraus) for kraus in (zero, one)]
            rho = phase * after[0] + after[1] / phase
        values.append(np.einsum("knn->k", rho))
    waves = np.exp(-1j * np.outer(k, np.linspace(-6, 6, 300)))
    return abs((((values[0] - values[1]) / k) @ waves).imag).max() * spacing / np.pi

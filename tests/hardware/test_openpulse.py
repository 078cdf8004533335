"""An exported program with pulses, played from its text as a controller would."""

import re

import numpy as np
import pytest
from oracle import record_probabilities
from scipy.linalg import expm

import qubitdyne_qiskit as qd

CUTOFF, DT = 7, 0.25e-9
LOWER = np.diag(np.sqrt(np.arange(1, CUTOFF)), 1)


class Controller:
    """Follows every branch of outcomes. Each frame's own frequency is taken out of the state."""

    def __init__(self, device, text):
        self.device, self.levels = device, 3 if device.kind == "sideband" else 2
        self.energies = device._energies(CUTOFF).ravel()
        self.waveforms = {
            name: 2e6 * np.pi * np.array([complex(z) for z in listed.replace("im", "j").split(",")])
            for name, listed in re.findall(r"waveform (\w+) = \{(.*)\}", text)
        }
        self.bodies = dict(re.findall(r"defcal (.*?) \{\n(.*?)\}", text, re.S))
        self.program = text[text.index("bit[") :].splitlines()[1:]
        self.solved = {}

    def raising(self, upper, lower, on_cavity=None):
        one = np.eye(self.levels)
        return np.kron(
            np.outer(one[upper], one[lower]), np.eye(CUTOFF) if on_cavity is None else on_cavity
        )

    def hamiltonian(self, line, amplitude, time):
        device, idle = self.device, np.diag(self.energies)
        if line == "flux":
            detuning = 2 * np.pi * device.idle_detuning
            exchange = 2 * np.pi * device.coupling * self.raising(1, 0, LOWER)
            return (detuning + amplitude.real) * self.raising(1, 1) + exchange + exchange.T
        if line == "sideband":
            drive = amplitude * self.raising(2, 0, LOWER)
            idle = idle - device.stark_coefficient / (2 * np.pi) * abs(
                amplitude
            ) ** 2 * self.raising(2, 2)
        elif line == "cavity":
            drive = amplitude * np.kron(np.eye(self.levels), LOWER.T)
        elif self.levels == 2:
            drive = amplitude / 2 * self.raising(1, 0)
        else:
            beat = np.exp(2j * np.pi * device.anharmonicity * time)
            drive = amplitude / 2 * (self.raising(1, 0) + 2**0.5 * beat * self.raising(2, 1))
            drive = drive / beat if line == "ef" else drive
        return idle + drive + drive.conj().T

    def pulse(self, line, name, phase):
        if name not in self.solved:
            unitary = np.eye(len(self.energies))
            for k, sample in enumerate(self.waveforms[name]):
                unitary = (
                    expm(-1j * DT * self.hamiltonian(line, sample.conj(), DT * (k + 0.5))) @ unitary
                )
            if line == "flux":  # the idle system's eigenstates are what is prepared and read
                vectors = np.linalg.eigh(self.hamiltonian(line, 0j, 0))[1]
                vectors = vectors[:, abs(vectors).argmax(axis=1)]
                vectors = vectors * np.sign(vectors.diagonal())
                unitary = vectors.T @ unitary @ vectors
            self.solved[name] = unitary
        level, n = np.divmod(np.arange(len(self.energies)), CUTOFF)
        raised = {"flux": 0 * n, "cavity": n, "sideband": level == 2}.get(line, level)
        turn = np.exp(-1j * phase * raised)
        return turn[:, None] * self.solved[name] * turn.conj()

    def excursion(self, name, phase):
        """In the frame of the classical amplitude, which the drive takes far out and back."""
        if name not in self.solved:
            device, drive = self.device, self.waveforms[name].conj()
            unitary = np.eye(2 * CUTOFF)
            for alpha in -1j * DT * (np.cumsum(drive) - drive / 2):
                a = LOWER + alpha * np.eye(CUTOFF)
                n, pairs = a.conj().T @ a, (a @ a).conj().T @ a @ a
                linear = np.kron(np.diag([device.chi, -device.chi]), n)
                quartic = np.kron(np.diag([device.kerr, device.kerr - device.chi_prime]), pairs)
                unitary = expm(-1j * np.pi * DT * (linear + quartic)) @ unitary
            self.solved[name] = unitary
        return self.pulse("cavity", name, phase)

    def call(self, statement, ket, phases):
        if turn := re.match(r"turn_frame\((.*)\)", statement):
            body = self.bodies["turn_frame(angle turn) $0"].replace("(turn)", f"({turn[1]})")
        else:
            body = self.bodies[statement.rstrip(";")]
        previous = ""
        for line in body.splitlines():
            if shift := re.search(r"shift_phase\((\w+)_frame, (-?)\((.*)\)\)", line):
                phases[shift[1]] += float(shift[3]) * (-1 if shift[2] else 1)
            elif copy := re.search(r"set_phase\((\w+)_frame, get_phase\((\w+)_frame", line):
                phases[copy[1]] = phases[copy[2]]
            elif play := re.search(r"play\((\w+)_frame, (\w+)\)", line):
                drive, phase = self.waveforms[play[2]], phases[play[1]]
                if play[1] == "cavity" and abs(drive).sum() * DT > 1.5:
                    ket = self.excursion(play[2], phase) @ ket
                elif play[1] == "cavity" and previous:
                    # A nudge beside a qubit pulse, which has already let the time pass.
                    nudge = -1j * DT * drive.conj().sum() * np.exp(-1j * phase) * LOWER.T
                    ket = np.kron(np.eye(2), expm(nudge - nudge.conj().T)) @ ket
                else:
                    ket = self.pulse(play[1], play[2], phase) @ ket
            previous = line if "play" in line else ""
        return ket

    def probabilities(self, rounds):
        found = np.zeros(2**rounds)
        frames = dict.fromkeys(("qubit", "cavity", "flux", "sideband", "ef"), 0.0)
        branches = [(0, np.eye(len(self.energies))[0], frames, ())]
        while branches:
            start, ket, phases, bits = branches.pop()
            for place, line in enumerate(self.program[start:], start):
                if "measure" in line:
                    ket = np.exp(-1j * self.energies * self.device.readout_time) * ket
                    for level in (0, 1):  # what leaks to f is too rare to follow
                        branches.append(
                            (
                                place + 1,
                                self.raising(level, level) @ ket,
                                dict(phases),
                                (*bits, level),
                            )
                        )
                    break
                if delay := re.match(r"delay\[(.*)ns", line):
                    ket = np.exp(-1e-9j * self.energies * float(delay[1])) * ket
                elif line.startswith("reset"):
                    ket = self.raising(0, bits[-1]) @ (
                        np.exp(-1j * self.energies * self.device.reset_time) * ket
                    )
                elif line.startswith("if"):
                    ket = self.call(re.findall(r"\{ (.*?) \}", line)[1 - bits[-1]], ket, phases)
                else:
                    ket = self.call(line, ket, phases)
            else:
                found[np.dot(bits, 2 ** np.arange(rounds))] = np.vdot(ket, ket).real
        return found


@pytest.mark.parametrize("preset", ["flux", "sideband", "ecd"])
def test_the_played_text_measures_the_protocols_records(preset):
    device, state = qd.Device.preset(preset).without_decoherence(), qd.coherent(0.5 + 0.7j)
    protocol = qd.Heterodyne(qd.Coupling.constant(0.4, 5), 0.7, interaction=device.interaction)
    circuit = qd.build_circuit(protocol, state, cutoff=CUTOFF)
    text = qd.to_qasm(circuit, qd.device_target(device, CUTOFF), pulses=True, dt=DT)
    expected = record_probabilities(protocol, state.density_matrix(CUTOFF), qd.Noise(), CUTOFF)
    distance = abs(Controller(device, text).probabilities(5) - expected).sum() / 2
    assert distance < 0.02 < abs(expected - 1 / 32).sum() / 20

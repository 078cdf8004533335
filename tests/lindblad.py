"""A device's exported waveforms and timing, played into QuTiP's master equation.

The Hamiltonians are written here from the manual, in the undisplaced frame.
"""

import numpy as np
import qutip
from oracle import padded

TWO_PI = 2 * np.pi
OPTIONS = {"atol": 1e-10, "rtol": 1e-8, "nsteps": 10**6}


class Machine:
    def __init__(self, device, cutoff):
        self.device, self.cutoff = device, cutoff
        self.levels = 3 if device.kind == "sideband" else 2
        self.a = qutip.qeye(self.levels) & qutip.destroy(cutoff)
        self.n, self.b = self.a.dag() * self.a, qutip.destroy(self.levels) & qutip.qeye(cutoff)
        self.idle = self.dispersive() + np.pi * device.kerr * self.a.dag() ** 2 * self.a**2
        self.jumps = [
            np.sqrt((1 + device.thermal_photons) / device.cavity_t1) * self.a,
            np.sqrt(device.thermal_photons / device.cavity_t1) * self.a.dag(),
            np.sqrt(2 / device.cavity_tphi) * self.n,
            np.sqrt(2 / device.qubit_t2 - 1 / device.qubit_t1) * self.b.dag() * self.b,
            *(np.sqrt(k / device.qubit_t1) * self.move(k - 1, k) for k in range(1, self.levels)),
        ]

    def move(self, to, source):
        return qutip.projection(self.levels, to, source) & qutip.qeye(self.cutoff)

    def dispersive(self):
        device, e = self.device, self.move(1, 1)
        if device.kind == "sideband":
            return -TWO_PI * self.n * (device.chi_e * e + device.chi_f * self.move(2, 2))
        if device.kind == "ecd":
            second_order = device.chi_prime * self.a.dag() ** 2 * self.a**2 * e
            return np.pi * (device.chi * self.n * (1 - 2 * e) - second_order)
        exchange = self.a * self.b.dag()
        bare = TWO_PI * (device.idle_detuning * e + device.coupling * (exchange + exchange.dag()))
        energies, vectors = np.linalg.eigh(bare.full())
        order = np.argmax(abs(vectors), axis=1)
        vectors = vectors[:, order] * np.sign(vectors[:, order].diagonal().real)
        dressed = qutip.Qobj(vectors, dims=e.dims)
        self.bare_excited = (dressed.dag() * e * dressed).to("csr")
        self.qubit_frequency = energies[order][self.cutoff]
        return (
            qutip.Qobj(np.diag(energies[order]), dims=e.dims).to("csr") - self.qubit_frequency * e
        )

    def hamiltonian(self, times, lines):
        terms, drives = [self.idle], []
        for line, hertz in lines.items():
            if not hertz.any():
                continue
            values = TWO_PI * hertz
            if line == "flux":
                terms += [self.qubit_frequency * self.move(1, 1), [self.bare_excited, values]]
            elif line == "cavity":
                against_loss = (
                    np.cumsum(values) * (times[1] - times[0]) / (2 * self.device.cavity_t1)
                )
                drives.append((self.a.dag(), values + against_loss))
            elif line == "sideband":
                drives.append((self.a * self.move(2, 0), values))
                stark = -TWO_PI * self.device.stark_coefficient * abs(hertz) ** 2
                terms.append([self.move(2, 2), stark])
            else:
                drives.append((self.move(1, 0) / 2, values))
                if self.levels == 3:
                    turning = np.exp(1j * TWO_PI * self.device.anharmonicity * times)
                    drives.append((self.move(2, 1) / np.sqrt(2), values * turning))
        for operator, values in drives:
            terms += [[operator, values], [operator.dag(), values.conj()]]
        return qutip.QobjEvo(terms, tlist=times * 1e9) * 1e-9

    def solve(self, hamiltonian, rho, seconds):
        jumps = [jump * 1e-9**0.5 for jump in self.jumps]  # in nanoseconds
        span, options = [0, seconds * 1e9], OPTIONS | {"max_step": seconds * 1e9 / 16}
        return qutip.mesolve(hamiltonian, rho, span, jumps, options=options).final_state

    def play(self, schedule, cavity):
        """The cavity after bit 0 and after bit 1, each with its probability as its trace."""
        excited = self.device.reset_error
        rho = qutip.qdiags([1 - excited, excited, 0][: self.levels], 0) & cavity
        times, lines = schedule.samples(schedule.pulse_time / 40_000)
        names = [event["name"] for event in schedule.timing]
        for event in schedule.timing[: names.index("readout")]:
            if event["name"] == "frame change":
                phases = event["cavity"] * self.n + event["qubit"] * (1 - self.move(0, 0))
                rho = rho.transform((1j * phases).expm())
                continue
            during = (times > event["start"]) & (times < event["start"] + event["duration"])
            played = {line: values[during] for line, values in lines.items()}
            hamiltonian = self.hamiltonian(times[during] - event["start"], played)
            rho = self.solve(hamiltonian, rho, event["duration"])
        from_g, from_e = self.device.readout_error
        found = [self.move(k, k) * rho * self.move(k, k) for k in range(self.levels)]
        zero = (1 - from_g) * found[0] + from_e * sum(found[1:])
        waiting = schedule.duration - schedule.pulse_time
        return [
            self.solve(self.idle * 1e-9, part, waiting)
            .ptrace(1)
            .transform((1j * event["cavity"] * qutip.num(self.cutoff)).expm())
            for part, event in zip((zero, sum(found) - zero), schedule.timing[-2:], strict=True)
        ]


def record_probabilities(device, protocol, rho, cutoff):
    machine, branches = Machine(device, cutoff), [qutip.Qobj(padded(rho, cutoff))]
    for k in range(protocol.rounds):
        after = [machine.play(device.schedule(protocol, k), branch) for branch in branches]
        branches = [pair[bit] for bit in (0, 1) for pair in after]
    return np.array([branch.tr().real for branch in branches])

"""Exact values at cutoff 32, partial SWAP, mode-matched filter and vacuum variance 1/2.

They were computed independently of this package, for the settings of arXiv:2312.14720.
"""

from math import pi

from qubitdyne_qiskit import Coupling, cat, coherent, fock

CONSTANT = Coupling.constant(0.05 * pi, 200)
RAMP = Coupling.ramp(0.05 * pi, 0.0018, 100)
HETERODYNE_COUPLING = Coupling.constant(0.05 * pi, 300)

# state, coupling, theta, T/T1, readout error; mean, variance, photons left, KS to ideal
HOMODYNE = [
    (fock(0), CONSTANT, 0, 0, 0, 0, 0.50255, 0, 0.0012),
    (fock(0), CONSTANT, pi / 2, 0, 0, 0, 0.50255, 0, 0.0012),
    (fock(2), CONSTANT, 0, 0, 0, 0, 2.44872, 0.01421, 0.0049),
    (fock(2), CONSTANT, pi / 2, 0, 0, 0, 2.44872, 0.01421, 0.0049),
    (cat(2), CONSTANT, 0, 0, 0, 0, 8.01533, 0.02913, 0.0238),
    (cat(2), CONSTANT, pi / 2, 0, 0, 0, 0.47542, 0.02913, 0.008),
    (coherent(2), CONSTANT, 0, 0, 0, 2.75454, 0.43036, 0.02915, 0.0476),
    (coherent(2), CONSTANT, pi / 2, 0, 0, 0, 0.4782, 0.02915, 0.005),
    (coherent(1 + 0.5j), CONSTANT, 0, 0, 0, 1.40172, 0.48242, 0.0089, 0.0082),
    (coherent(1 + 0.5j), CONSTANT, pi / 2, 0, 0, 0.70086, 0.49175, 0.0089, 0.0037),
    (cat(2), RAMP, 0, 0, 0, 0, 7.99203, 0.00698, 0.0264),
    (cat(2), RAMP, pi / 2, 0, 0, 0, 0.47263, 0.00698, 0.0066),
    (coherent(6**0.5), CONSTANT, 0, 0.002, 0, 3.20738, 0.40003, 0.0297, 0.1518),
    (cat(2), CONSTANT, pi / 2, 0.002, 0, 0, 0.47715, 0.01948, 0.0414),
    (coherent(2), CONSTANT, 0, 0, 0.005, 2.72699, 0.4318, 0.02915, 0.0609),
    (coherent(2), CONSTANT, 0, 0.02, 0.05, 1.7871, 0.4579, 0.00053, 0.5466),
]

# state; mean and variance of the real part; of the imaginary part
HETERODYNE = [
    (fock(0), 0, 1.02425, 0, 0.99929),
    (fock(2), 0, 3.02006, 0, 2.8998),
    (cat(2), 0, 8.72825, 0, 0.97307),
    (coherent(2), 2.80626, 0.85572, 0, 0.97578),
    (coherent(1 + 0.5j), 1.42826, 0.97862, 0.69691, 0.98284),
]

"""A shot's rounds as a smooth function of their controls, with its gradient.

From the qubit's level s, a round that finds f acts on the cavity with

    M_fs = Σ_o ⟨f|R(−t, θ)|o⟩ ⟨o|U(φ)|s⟩ D(β).

What follows is the same in every round, and is read off the real model's instrument: the recorded
bit, the turn in e, the reset, Kerr and dephasing each multiply ρ element by element. Of the jumps
it keeps the loss of one photon, the qubit's decay and dephasing as a wrong outcome, and a leak
after which every bit is 1. That is for the search alone; no score or bound rests on it.

Every map is linear, so one complex matrix carries two Hermitian ones. For the effect A + iB and the
state ψ + iσ, Re tr(Eρ) = tr(Aψ) − tr(Bσ). Effects are kept transposed, so that tr(Eρ) = Σ E·ρ.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ...model import channels
from ...model.gate_instruments import gate_instrument
from ...model.instruments import LEAKED, dagger
from ...model.interactions import Interaction, PartialSwap, Round, ancilla_blocks
from ...model.noise import qubit_exposure
from ...model.operators import position_eigenbasis
from ...model.round_models import Noise

ANGLE, TILT, THETA, REAL, IMAG = range(5)
"""The first axis of a round's controls: φ, t, θ, Re β and Im β. Then come protocols and nodes."""

_COMPLEX = np.complex64  # twice as fast, and good to 1e-6
_TABLE_ERROR = 1e-6


class _Operators(NamedTuple):
    """Those of one round, for each protocol and node.

    Attributes:
        kraus: M, indexed [protocol, node, found, start, m, n].
        conjugate: M*.
        shift: D(β).
        slopes: The derivatives by φ, t and θ of the coefficients of M's expansion in the table.
    """

    kraus: np.ndarray
    conjugate: np.ndarray
    shift: np.ndarray
    slopes: np.ndarray


class _Effects(NamedTuple):
    """What the gradient needs of the way back: E for each level that is found, and E·M*."""

    found: np.ndarray
    halfway: np.ndarray


class SmoothModel:
    """The rounds of one machine. Beyond its Fock levels, one more stands for a leaked qubit.

    Args:
        noise: The machine.
        strongest: A round with the interaction at its largest angle, and with the reset.
        levels: Of the cavity.
    """

    def __init__(self, noise: Noise, strongest: Round, levels: int) -> None:
        self.noise = noise
        self.levels = levels
        self.max_angle = strongest.interaction.angle
        self.starts = 2 if noise.replace(initial_excitation=0).can_start_excited([strongest]) else 1
        self._offset = channels.played_interaction(noise, strongest.interaction)[1]
        table = _expansion(noise, strongest.interaction, levels)
        self._tables = {count: table[:, :, :count].reshape(2 * len(table), -1) for count in (1, 2)}
        self._derivative = chebyshev.chebder(np.eye(len(table)), scl=2 / self.max_angle)
        factors, jump = _after_measuring(noise, strongest.reset, levels)
        self._factors = factors[:, :, : self.starts].astype(_COMPLEX)
        self._branches = np.argwhere(self._factors.any(axis=(-1, -2))).tolist()
        self._jump = jump.astype(_COMPLEX)
        self._positions, vectors = position_eigenbasis(levels)
        self._eigenvectors = np.pad(vectors, [(0, 1), (0, 0)]).astype(_COMPLEX)

    def operators(self, controls: np.ndarray, starts: int) -> _Operators:
        """For controls of shape (5, protocols, nodes)."""
        size = self.levels + 1
        gain = 1 + self.noise.rotation_error
        cos = np.cos(gain * controls[TILT] / 2)
        sin = np.sin(gain * controls[TILT] / 2)
        up = 1j * np.exp(1j * (controls[THETA] - self._offset))
        down = -up.conj()
        rotation = np.array([[cos, down * sin], [up * sin, cos]])
        by_tilt = gain / 2 * np.array([[-sin, down * cos], [up * cos, -sin]])
        by_theta = 1j * np.array([[0 * cos, -down * sin], [up * sin, 0 * cos]])

        count = len(self._derivative) + 1
        place = np.clip(2 * controls[ANGLE] / self.max_angle - 1, -1, 1)
        terms = np.cos(np.arccos(place)[..., None] * np.arange(count))  # Chebyshev's polynomials
        by_angle = terms[..., :-1] @ self._derivative
        coefficients = np.einsum(
            "cfopn,cpnd->cpnfdo",
            [rotation, rotation, by_tilt, by_theta],
            [terms, by_angle, terms, terms],
        ).reshape(4, -1, 2 * count)

        rotated = coefficients[0].astype(_COMPLEX) @ self._tables[starts]
        shift = self._displacements(controls[REAL] + 1j * controls[IMAG])
        kraus = rotated.reshape(*cos.shape, -1, size) @ shift
        kraus = kraus.reshape(*cos.shape, 2, starts, size, size)
        kraus[:, :, 1, :, -1, -1] = 1
        return _Operators(kraus, kraus.conj(), shift, coefficients[1:])

    def backward(self, operators: _Operators, after: np.ndarray) -> tuple[np.ndarray, _Effects]:
        """From effects [protocol, bit, node, left, m, n], those before the round and within it."""
        found = np.zeros((len(after), after.shape[2], 2, *after.shape[-2:]), _COMPLEX)
        for outcome, bit, left in self._branches:
            found[:, :, outcome] += self._factors[outcome, bit, left] * after[:, bit, :, left]
        found[..., 1:, 1:] += self._jump * found[..., :-1, :-1]
        if self.noise.leakage:
            _diagonal(found[:, :, 1])[..., :-1] += self.noise.leakage * found[:, :, 1, -1, -1:]
        effects = found[:, :, :, None]
        halfway = effects @ operators.conjugate
        by_found = operators.kraus.swapaxes(-1, -2) @ halfway
        return by_found[:, :, 0] + by_found[:, :, 1], _Effects(effects, halfway)

    def forward(
        self, operators: _Operators, states: np.ndarray, effects: _Effects
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states after the round, and the gradient of Re tr(Eρ) by its controls.

        Args:
            operators: The round's.
            states: Before it, indexed [protocol, node, start, m, n].
            effects: For what is found, from `backward`.
        """
        acted = operators.kraus @ states[:, :, None]
        # d Re tr(Eρ) = Re Σ pull·dM
        pull = effects.halfway @ states[:, :, None].swapaxes(-1, -2)
        pull += (effects.found.swapaxes(-1, -2) @ acted).conj()
        if operators.kraus.shape[1] == 1:
            pull = pull.sum(axis=1, keepdims=True)

        by_start = acted @ operators.conjugate.swapaxes(-1, -2)
        found = reduce(np.add, np.moveaxis(by_start, 3, 0))
        if self.noise.leakage:
            found[:, :, 1, -1, -1] += self.noise.leakage * _diagonal(found[:, :, 1])[..., :-1].sum(
                -1
            )
        found[..., :-1, :-1] += self._jump * found[..., 1:, 1:]
        after = np.zeros((len(found), 2, found.shape[1], self.starts, *found.shape[-2:]), _COMPLEX)
        for outcome, bit, left in self._branches:
            after[:, bit, :, left] += self._factors[outcome, bit, left] * found[:, :, outcome]
        return after, self._by_controls(operators, pull)

    def _by_controls(self, operators: _Operators, pull: np.ndarray) -> np.ndarray:
        """Up to a phase, dD = D·(a† dβ − a dβ*)."""
        *nodes, _, starts, size, _ = pull.shape
        pull = pull.reshape(*nodes, -1, size)
        on_rotated = (pull @ operators.shift.swapaxes(-1, -2)).reshape(-1, starts * size**2)
        on_table = on_rotated @ self._tables[starts].T
        by_angles = (operators.slopes * on_table).real.reshape(3, *nodes, -1).sum(axis=-1)

        overlaps = operators.kraus.reshape(pull.shape).swapaxes(-1, -2) @ pull
        roots = (1 + self.noise.displacement_error) * np.sqrt(np.arange(1, self.levels))
        raising = np.diagonal(overlaps, -1, -2, -1)[..., :-1] @ roots
        lowering = np.diagonal(overlaps, 1, -2, -1)[..., :-1] @ roots
        return np.array([*by_angles, (raising - lowering).real, -(raising + lowering).imag])

    def _displacements(self, betas: np.ndarray) -> np.ndarray:
        """`operators.displacement` of each, as it is played."""
        sizes = abs(betas)[..., None, None] * (1 + self.noise.displacement_error)
        turns = np.angle(betas)[..., None, None] + np.pi / 2
        phases = np.exp(1j * turns * np.arange(self.levels + 1)[:, None]).astype(_COMPLEX)
        turned = phases * self._eigenvectors
        shifts = (turned * np.exp(-1j * sizes * self._positions).astype(_COMPLEX)) @ dagger(turned)
        shifts[..., -1, -1] = 1
        return shifts


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    """A view that can be written to."""
    return np.einsum("...nn->...n", matrices)


def _expansion(noise: Noise, strongest: Interaction, levels: int) -> np.ndarray:
    """Chebyshev coefficients of ⟨o|U(φ)|s⟩ up to the largest φ, indexed [degree, o, s, m, n]."""
    count = 16 + int(1.5 * strongest.angle * levels**0.5)
    places = chebyshev.chebpts1(count)
    matrices = []
    for share in (1 + places) / 2:
        played, _ = channels.played_interaction(noise, strongest.miscalibrated(share, 0.0)[0])
        matrices.append(ancilla_blocks(played.matrix(levels), levels).ravel())
    table = np.linalg.solve(chebyshev.chebvander(places, count - 1), matrices)
    degree = max(np.flatnonzero(abs(table).max(axis=1) > _TABLE_ERROR)[-1], 1)
    table = table[: degree + 1].reshape(-1, 2, 2, levels, levels)
    return np.pad(table, [(0, 0)] * 3 + [(0, 1)] * 2).astype(_COMPLEX)


def _after_measuring(noise: Noise, reset: str, levels: int) -> tuple[np.ndarray, np.ndarray]:
    """The factors on ρ_mn, indexed [found, bit, left, m, n]; and the loss's, on ρ_{m+1,n+1}."""
    idle = gate_instrument(Round(PartialSwap(0.0), None, reset=reset), noise, levels)
    factors = np.zeros((2, 2, 2, levels, levels), complex)
    for (found, bit, left), kraus in idle.transitions.items():
        if LEAKED not in (found, left):
            factors[found, bit, left] = _unshifted(kraus)
    # A phase flip of the qubit swaps the two outcomes on the equator.
    flips = (1 - channels.qubit_channel(noise, qubit_exposure(noise))[0, 1, 1].real) / 2
    factors += flips * (factors[::-1] - factors)
    factors += noise.reset_error * (factors[:, :, ::-1] - factors)

    kept = np.prod([np.ones((levels, levels)), *map(_unshifted, idle.afterwards)], axis=0)
    chances = kept.diagonal().real
    amplitudes = np.sqrt(np.maximum(1 - chances[1:], 0) / chances[:-1])
    factors = np.pad(factors * kept, [(0, 0)] * 3 + [(0, 1)] * 2)
    factors[1, 1, 0, -1, -1] = 1
    return factors, np.pad(np.outer(amplitudes, amplitudes), (0, 1))


def _unshifted(kraus: np.ndarray) -> np.ndarray:
    """What the diagonals of a channel's operators multiply ρ_mn by."""
    diagonals = np.einsum("knn->kn", kraus)
    return diagonals.T @ diagonals.conj()


class Shot:
    """A pass through all the rounds: backwards when it is made, and forwards in `gradient`.

    The last rounds, as far as they take no notice of the bits, have an effect for each of their own
    strings. Those meet the earlier rounds' states in the middle, which saves most of the tree.

    Args:
        model: The machine.
        controls: For each round, shape (5, protocols, nodes); one node serves all histories.
        scores: A_b + iB_b, indexed [protocol, string of bits].

    Attributes:
        operator: Σ_b (A_b + iB_b) E_b, for each protocol.
    """

    def __init__(
        self, model: SmoothModel, controls: Sequence[np.ndarray], scores: np.ndarray
    ) -> None:
        self._model = model
        rounds = len(controls)
        branching = [k + 1 for k, each in enumerate(controls) if each.shape[2] > 1]
        self._middle = max([(rounds + 1) // 2, *branching])
        excited = model.noise.initial_excitation
        self._initial = np.array([1 - excited, excited] if excited else [1.0], np.float32)
        starts = [len(self._initial)] + [model.starts] * (rounds - 1)
        self._operators = list(map(model.operators, controls, starts))
        self._scores = scores.reshape(len(scores), -1, 2**self._middle).astype(_COMPLEX)
        self._found: dict[int, _Effects] = {}

        size = model.levels + 1
        matrices = model.starts, size, size
        effects = np.broadcast_to(np.eye(size, dtype=_COMPLEX), (len(scores), 1, *matrices))
        for k in reversed(range(self._middle, rounds)):
            after = np.zeros((len(scores), 2, 2 * effects.shape[1], *matrices), _COMPLEX)
            after[:, 0, 0::2] = after[:, 1, 1::2] = effects
            effects, self._found[k] = model.backward(self._operators[k], after)
        self._late = effects.reshape(*effects.shape[:2], -1)
        effects = self._scores.swapaxes(1, 2) @ self._late
        for k in reversed(range(self._middle)):
            after = effects.reshape(len(scores), 2, 2**k, *matrices)
            effects, self._found[k] = model.backward(self._operators[k], after)
        self.operator = np.einsum("s,psmn->pnm", self._initial, effects[:, 0, :, :-1, :-1])

    def gradient(self, state: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """That of Re Σ tr(operator·state) by each round's controls; and each tr(E_b·state)."""
        protocols = len(self._scores)
        first = np.multiply.outer(self._initial, np.pad(state, (0, 1))).astype(_COMPLEX)
        states = np.broadcast_to(first, (protocols, 1, *first.shape))
        slopes = []
        for k in range(self._middle):
            after, slope = self._model.forward(self._operators[k], states, self._found[k])
            states = after.reshape(protocols, -1, *after.shape[3:])
            slopes.append(slope)
        early = states.reshape(*states.shape[:2], -1)
        chances = (self._late @ early.swapaxes(1, 2)).reshape(protocols, -1)
        if self._middle < len(self._operators):
            states = (self._scores @ early).reshape(protocols, -1, *states.shape[2:])
        for k in range(self._middle, len(self._operators)):
            after, slope = self._model.forward(self._operators[k], states, self._found[k])
            states = after[:, 0, 0::2] + after[:, 1, 1::2]
            slopes.append(slope)
        return slopes, chances

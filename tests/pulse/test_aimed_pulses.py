"""Displaced and tilted rounds at pulse level: against a master equation, and in their stages."""

import json
from dataclasses import replace

import numpy as np
import pytest
from oracle import assert_frequencies, ignore_cutoff, padded, random_aimed, random_state
from test_solved_rounds import POOR, SMALL
from transmon_replay import LossyTransmon

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.protocols.histories import HistoryTree
from qubitdyne_qiskit.pulse.devices.presets import IDEALISED_PRESETS

pytestmark = [
    ignore_cutoff,
    pytest.mark.filterwarnings("ignore:.*imply about"),
]

slow = pytest.mark.slow
RHO = random_state(3, 2, seed=4)


def aimed_for(device, rounds, feedback, **options):
    options = {"size": 0.2, "largest_angle": min(0.8, device.max_angle), **options}
    return random_aimed(rounds, feedback, seed=3, interaction=device.interaction, **options)


def probabilities(protocol, model, cutoff):
    return protocol.histories(model, cutoff).probabilities(padded(RHO, cutoff))


def poor_device(kind):
    return qd.Device.preset(kind, **POOR, **SMALL[kind], reset_error=0.05)


@pytest.mark.parametrize(
    ("kind", "reset"),
    [
        ("flux", "feedback"),
        pytest.param("sideband", "unconditional", marks=slow),
    ],
)
def test_aimed_rounds_agree_with_a_direct_master_equation(kind, reset, tmp_path):
    device = poor_device(kind)
    protocol = aimed_for(device, 2, False, reset=reset)
    cutoff = 8
    branches = np.pad(RHO, (0, 3 * cutoff - 3))[None]
    for k in range(protocol.rounds):
        device.schedule(protocol, k).save(tmp_path / "p.json")
        branches = LossyTransmon(tmp_path / "p.json", 3, cutoff).round(branches)
    direct = np.einsum("bnn->b", branches).real
    assert probabilities(protocol, device, cutoff) == pytest.approx(direct, abs=5e-4)
    assert abs(probabilities(protocol, device.without_decoherence(), cutoff) - direct).max() > 5e-3
    saved = json.loads((tmp_path / "p.json").read_text())
    assert saved["version"] == 3 and saved["round"]["tilt"] == protocol.tilts[-1]


@pytest.mark.parametrize(
    "device",
    [
        pytest.param(qd.Device.preset("flux"), marks=slow),
        pytest.param(qd.Device.preset("sideband"), marks=slow),
        pytest.param(qd.Device.preset("ecd"), marks=slow),
        pytest.param(qd.Device(kind="flux", **IDEALISED_PRESETS["flux"]), marks=slow),
    ],
    ids=["flux", "sideband", "ecd", "idealised"],
)
def test_the_pulses_play_the_rounds_that_the_nearest_noise_does(device):
    protocol = aimed_for(device, 3, True)
    nearest = device.nearest_noise(protocol)
    played = probabilities(protocol, device, 10)
    assert abs(played - probabilities(protocol, nearest, 10)).sum() / 2 < 0.02
    mirrored = replace(protocol, displacements=np.conj(protocol.displacements))
    assert abs(played - probabilities(mirrored, nearest, 10)).sum() / 2 > 0.04
    lengths = [device.schedule(protocol, k).duration for k in range(3)]
    assert nearest.round_time == pytest.approx(np.mean(lengths), rel=0.005)


@pytest.mark.parametrize("reset", ["feedback", "unconditional"])
def test_the_stages_are_the_instrument(reset):
    device = poor_device("flux").replace(initial_excitation=0.1)
    protocol = aimed_for(device, 2, True, reset=reset)
    whole = HistoryTree(protocol.settings_after, 2, device.instruments, 6).effects()
    staged = protocol.histories(device, 6).effects()
    assert abs(staged - whole).max() < 5e-4  # with lifetimes 30 times shorter than the preset's
    forwards = probabilities(protocol, device, 6)
    assert np.einsum("bmn,nm->b", staged, padded(RHO, 6)) == pytest.approx(forwards, abs=1e-10)


@pytest.mark.parametrize(("feedback", "backend"), [(True, "trajectory"), (False, "aer")])
def test_a_device_samples_them(feedback, backend):
    device = poor_device("flux").replace(readout_error=(0.1, 0.2))
    protocol = aimed_for(device, 2, feedback, size=0.12)
    shots = 2000 if backend == "aer" else 100_000
    record = qd.run(protocol, RHO, shots, backend=backend, noise=device, cutoff=8, seed=2)
    assert_frequencies(record.bits, probabilities(protocol, device, 8))


def test_only_fixed_rounds_have_trajectories():
    device = poor_device("flux")
    backend = qd.PulseBackend(device, photon_numbers=True)
    protocol = aimed_for(device, 2, False, size=0.12)
    record = qd.run(protocol, RHO, 50_000, backend=backend, cutoff=8, seed=2)
    assert_frequencies(record.bits, probabilities(protocol, device, 8))
    tree = aimed_for(device, 2, True)
    for refusing in ({"backend": backend}, {"backend": "aer", "noise": device}):
        with pytest.raises(ValueError, match="where the rounds depend on the bits"):
            qd.run(tree, RHO, 10, cutoff=8, **refusing)
    with pytest.raises(ValueError, match="no residual"):
        device.residual(tree)

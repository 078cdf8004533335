"""A controller's streams are read in pieces, and may be discriminated afresh."""

from dataclasses import replace

import numpy as np
import pytest

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.hardware.manifest import ControllerOutput, Manifest, Setting

rng = np.random.default_rng(0)
PROTOCOLS = [qd.Homodyne(qd.Coupling.constant(0.5, rounds)) for rounds in (3, 4)]
POINTS = rng.normal(size=(15, 7)) + 1j * rng.normal(size=(15, 7))
HERALD = np.arange(30).reshape(15, 2) % 7 == 0
STREAMS = {"bits": POINTS.real > 0, "I": POINTS.real, "Q": POINTS.imag, "herald": HERALD}
BY_Q = qd.Discriminator(-np.pi / 2, 0.0, ground="below")


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.setattr("qubitdyne_qiskit.readers.outcomes.ENTRIES_AT_A_TIME", 7)

    def write(protocols=PROTOCOLS):
        settings = tuple(Setting(f"setting-{k}", p, None, None) for k, p in enumerate(protocols))
        controller = ControllerOutput("qua", herald=True, iq=True, threshold=0.0)
        manifest = Manifest(settings, "qua", 15, None, controller=controller)
        (tmp_path / "manifest.json").write_bytes(manifest.to_bytes())
        return tmp_path

    return write


def assert_bits(records, bits):
    for record, own, herald in zip(records, np.split(bits, [3], axis=1), HERALD.T, strict=True):
        np.testing.assert_array_equal(record.bits, own[~herald[: len(own)]])
        assert record.selections == ((record.shots, len(own), "the herald"),)


def test_the_bits_are_the_controllers_unless_a_discriminator_is_given(job):
    assert_bits(qd.ingest(job(), STREAMS), POINTS.real > 0)
    assert_bits(qd.ingest(job(), STREAMS, discriminator=BY_Q), POINTS.imag > 0)
    with_feedback = job([replace(each, reset="feedback") for each in PROTOCOLS])
    with pytest.warns(qd.QubitdyneWarning, match="differ from those by which the controller"):
        qd.ingest(with_feedback, STREAMS, discriminator=BY_Q)


@pytest.mark.parametrize("finished", [6, 8])
def test_a_stopped_run_keeps_its_finished_shots(job, finished):
    bits = np.where(np.arange(15)[:, None] < finished, STREAMS["bits"], np.nan)
    with pytest.warns(qd.QubitdyneWarning, match="stopped run"):
        assert_bits(qd.ingest(job(), STREAMS | {"bits": bits}), POINTS.real[:finished] > 0)
    bits[-1] = 0
    with pytest.raises(ValueError, match=r"later|then whole"):
        qd.ingest(job(), STREAMS | {"bits": bits})


def test_an_inverted_polarity_turns_the_herald_too(job):
    inverted = {name: ~STREAMS[name] for name in ("bits", "herald")}
    assert_bits(qd.ingest(job(), inverted, polarity="inverted"), POINTS.real > 0)

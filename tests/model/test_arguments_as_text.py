"""Squeezing, a code's states, angles and times may be text wherever they are arguments."""

import numpy as np
import pytest
import qutip

import qubitdyne_qiskit as qd


def test_decibels_are_of_the_variance():
    a = qutip.destroy(60)
    x = (a + a.dag()) / np.sqrt(2)
    variance = qutip.variance(x, qutip.Qobj(qd.squeezed("6 dB").ket(60)))
    assert variance == pytest.approx(0.5 * 10**-0.6)
    r = -np.log(10**-0.3) / 2
    assert qd.two_mode_squeezed("3dB") == qd.two_mode_squeezed(r)
    assert qd.gkp("10 dB") == qd.gkp(np.sqrt(0.1))
    assert qd.squeezed("0.5") == qd.squeezed(0.5) and qd.gkp("0.4") == qd.gkp(0.4)


@pytest.mark.parametrize(("name", "amplitude"), [("+", 1), ("−", -1), ("+i", 1j), ("-i", -1j)])
def test_a_codes_named_states(name, amplitude):
    expected = np.array([1, 0, np.sqrt(2) * amplitude, 0, 1]) / 2
    assert qd.binomial(name) == qd.as_state(expected)
    assert qd.gkp(0.4, name) == qd.gkp(0.4, [1, amplitude])


@pytest.mark.parametrize(
    ("text", "state"),
    [
        ("squeezed:6dB,phase=90deg", qd.squeezed("6 dB", np.pi / 2)),
        ("binomial:+", qd.binomial([1, 1])),
        ("gkp(8 dB, logical=-i)", qd.gkp("8 dB", [1, -1j])),
        ("coherent:-i", qd.coherent(-1j)),
    ],
)
def test_files_and_options_take_the_same_text(text, state):
    assert qd.Experiment(state=text).build_state() == state


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qd.squeezed("-6 dB"), 'write "6 dB"'),
        (lambda: qd.squeezed("6 dBm"), 'such as "6 dB"'),
        (lambda: qd.squeezed("60 dB"), "between -3 and 3"),
        (lambda: qd.binomial("plus"), r"one of 0, 1, \+, -"),
        (lambda: qd.Discriminator("left", 0, ground="below"), "rotation must be an angle"),
        (lambda: qd.Round(qd.PartialSwap(0.1), "x"), "theta must be an angle"),
    ],
)
def test_other_text_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_decibels_in_the_wrong_place_are_refused(command):
    code, _, error = command("run --state cat:6dB")
    assert code and "alpha must be a number" in error and "Traceback" not in error


def test_angles():
    for text in ("214deg", "574°"):
        line = qd.Discriminator(text, 0.5, ground="below")
        assert line.rotation == pytest.approx(np.radians(214)) and not line.doubts
    with pytest.warns(qd.QubitdyneWarning, match="looks like degrees"):
        qd.Discriminator("214", 0.5, ground="below")
    written = qd.Round(qd.PartialSwap("0.25pi"), "90deg", phase="-pi", tilt="pi/4")
    assert written == qd.Round(qd.PartialSwap(np.pi / 4), np.pi / 2, phase=-np.pi, tilt=np.pi / 4)


def test_a_laboratorys_angles():
    steps = [{"sideband": "swap"}]
    operations = qd.Operations(
        interaction=steps, amplitudes={0: 0, 1: 1}, phase="90deg", turn="pi", feed_forward="-pi/4"
    )
    angles = operations.phase, operations.turn, operations.feed_forward
    assert angles == pytest.approx((np.pi / 2, np.pi, -np.pi / 4))


def test_the_time_between_samples(tmp_path):
    device = qd.Device.preset("flux")
    protocol = qd.Homodyne(qd.Coupling([0.3]))
    schedule = device.schedule(protocol)
    assert np.diff(schedule.samples("0.25 ns")[0]) == pytest.approx(0.25e-9, abs=1e-15)
    schedule.save(tmp_path / "text.json", "0.25 ns")
    schedule.save(tmp_path / "number.json", 0.25e-9)
    assert (tmp_path / "text.json").read_text() == (tmp_path / "number.json").read_text()
    circuit = qd.build_circuit(protocol, qd.fock(0), cutoff=2)
    options = {"target": qd.device_target(device, 2), "pulses": True}
    assert qd.to_qasm(circuit, dt="0.25ns", **options) == qd.to_qasm(circuit, dt=25e-11, **options)

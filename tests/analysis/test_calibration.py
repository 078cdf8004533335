"""Calibration, against a simulator that shares no code with the package."""

import dataclasses
import json
import re
from pathlib import Path

import numpy as np
import pytest
from faulty_machine import DESIGN, FAULTY, Machine, cat_ket
from oracle import FALSE_ALARM, SIGMAS, ignore_conditions
from samples import DATA
from scipy import stats

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.analysis.calibration.goodness import suspect
from qubitdyne_qiskit.model.parameters import FREQUENCY, parameter

SHORT = qd.Coupling([0.5, 0.6, 0.75, 1.0, 1.5])
PROBES = qd.calibration_probes(qd.Homodyne(SHORT), max_photons=1)
COHERENT = ["detuning", "coupling_error", "phase_offset", "rotation_error", "excited_rotation"]
READOUT = qd.Noise(readout_error=(0.01, 0.03))
PLAIN = Machine(wrong_bit=(0.01, 0.03))
MISTUNED = dataclasses.replace(
    PLAIN,
    cavity_frequency=-25e3,
    turn_in_e=0.3,
    cable_phase=2.6,
    swap_gain=1.08,
    rotation_gain=0.94,
    probe_gain=0.9,
)


def probed(machine, probes=PROBES, shots=4000, seed=1):
    rng = np.random.default_rng(seed)
    records = []
    for protocol, state in probes:
        ket = machine.probe(complex(state.ket(2)[1] / state.ket(2)[0]))
        bits = machine.bits(protocol, ket, shots, rng)
        records.append(qd.Record.from_result(bits, protocol, state=state))
    return records


def scanned(machine, coupling, ket, angles, shots, seed=2):
    rng = np.random.default_rng(seed)
    protocols = [qd.Homodyne(coupling, k * np.pi / angles) for k in range(angles)]
    return [qd.Record.from_result(machine.bits(p, ket, shots, rng), p) for p in protocols]


def assert_within_errors(found, **truth):
    for name, value in truth.items():
        misses = abs(np.subtract(found.values[name], value))
        assert np.all(misses < SIGMAS * np.array(found.errors[name])), name


@pytest.fixture(scope="module")
def mistuned():
    return qd.calibrate(probed(MISTUNED), fit=[*COHERENT, "readout_error"])


@pytest.fixture(scope="module")
def plain():
    return probed(PLAIN)


def test_it_finds_a_badly_mistuned_machine_from_a_noiseless_guess(mistuned):
    assert mistuned.converged and not mistuned.goodness.rejected and not mistuned.unfixed
    assert_within_errors(
        mistuned,
        detuning=-25e3,
        excited_rotation=0.3,
        phase_offset=2.6,
        coupling_error=0.08,
        rotation_error=-0.06,
        readout_error=(0.01, 0.03),
        amplitude=0.9,
    )
    assert mistuned.errors["amplitude"] < 0.01 and mistuned.errors["detuning"] < 3e3


def test_following_the_advice_leaves_nothing_to_mend(mistuned):
    def told(words):
        [line] = [each for each in mistuned.advice if words in each]
        number = float(re.search(r"(-?[\d.]+) ±", line)[1]) * (1e3 if "kHz" in line else 1)
        return -number if line.startswith("Lower") else number

    mended = dataclasses.replace(
        MISTUNED,
        drive_frequency=told("frequency of the cavity's drive"),
        swap_amplitude=told("amplitude of the interaction pulse"),
        rotation_amplitude=told("amplitude of the basis rotation"),
        probe_amplitude=told("amplitude of the displacement"),
        theta_shift=told("theta, the phase"),
        theta_lowered_after_one=told("each 1 lowers theta"),
    )
    after = qd.calibrate(probed(mended, seed=3), noise=READOUT, fit=COHERENT)
    for name in [*COHERENT, "amplitude"]:
        error = np.hypot(after.errors[name], mistuned.errors[name])
        assert abs(after.values[name] - (name == "amplitude")) < SIGMAS * error, name


@pytest.mark.slow
def test_heterodyne_with_the_feedback_reset():
    probes = qd.calibration_probes(qd.Heterodyne(SHORT, reset="feedback"), max_photons=0.6)
    machine = Machine(wrong_bit=(0.04, 0.08), cavity_frequency=20e3)
    found = qd.calibrate(probed(machine, probes), fit=["detuning", "readout_error"])
    assert not found.goodness.rejected
    assert_within_errors(found, detuning=20e3, readout_error=(0.04, 0.08), amplitude=1)


def test_a_fault_that_is_not_fitted_is_rejected_and_named():
    records = probed(dataclasses.replace(PLAIN, cavity_frequency=12e3))
    with pytest.warns(qd.QubitdyneWarning, match="likeliest cause is a larger detuning"):
        found = qd.calibrate(records, noise=READOUT, fit=["coupling_error"])
    assert found.goodness.rejected and "REJECTED" in repr(found)


def test_a_known_value_counts_as_a_measurement(plain):
    def error(**options):
        found = qd.calibrate(plain[3:7], noise=READOUT, amplitude_error=0, **options)
        return found.errors["coupling_error"]

    alone = error(fit=["coupling_error"])
    together = error(fit=[], known={"coupling_error": (0.0, alone)})
    assert together == pytest.approx(alone / np.sqrt(2), rel=0.03)

    known = {"cavity_t1": ("5 ms", "0.2 ms"), "kerr": (-5.0, 0)}
    found = qd.calibrate(plain, noise=READOUT, fit=["kerr"], known=known, amplitude_error="1%")
    assert found.names == ("1/cavity_t1", "amplitude") and found.noise.kerr == -5.0
    assert found.errors["cavity_t1"] == pytest.approx(2e-4, rel=0.02)


@pytest.mark.filterwarnings("ignore:the probes put readout_error")
def test_a_wrong_known_value_is_named(plain):
    known = {"readout_error": ((0.02, 0.03), 0.001)}
    with pytest.warns(qd.QubitdyneWarning, match="a smaller readout_error"):
        qd.calibrate(plain, fit=[], known=known)


def test_what_the_data_cannot_fix_is_said():
    records = probed(Machine(turn_in_e=0.2), PROBES[1:7])
    with pytest.warns(qd.QubitdyneWarning, match="cannot fix excited_rotation, feed_forward"):
        found = qd.calibrate(records, fit=["excited_rotation", "feed_forward"])
    [change] = found.unfixed
    assert change["excited_rotation"] == pytest.approx(change["feed_forward"], rel=0.01)
    assert found.errors["feed_forward"] == np.inf > found.errors["amplitude"]
    assert found.noise.excited_rotation - found.noise.feed_forward == pytest.approx(0.2, abs=0.05)
    assert "frame change" in found.advice[0]  # the difference is all that it needs


@pytest.mark.slow
def test_a_perfect_detector_ends_on_its_limits():
    found = qd.calibrate(probed(Machine(), shots=2000))
    assert found.converged and not found.goodness.rejected
    assert "readout_error[0]" in found.at_limits
    assert_within_errors(found, readout_error=(0, 0), reset_error=0, amplitude=1, kerr=0)
    for steps in 3 * np.random.default_rng(1).normal(size=(20, found.directions)):
        assert min(found.displaced(steps).readout_error) >= 0


def test_displacements_have_the_covariance(mistuned):
    def numbers(noise):
        others = mistuned.names[2:-1]
        return np.array([*noise.readout_error, *(getattr(noise, name) for name in others)])

    moves = [numbers(mistuned.displaced(row)) for row in np.eye(mistuned.directions)]
    moves = np.array(moves) - numbers(mistuned.noise)
    assert moves.T @ moves == pytest.approx(mistuned.covariance[:-1, :-1], rel=1e-5)


def test_the_probes_amplitude_is_the_error_of_a_rounds_displacement(mistuned, tmp_path):
    error = mistuned.errors["amplitude"]
    assert mistuned.noise.displacement_error == pytest.approx(-0.1, abs=SIGMAS * error)

    wider = mistuned.for_displacements()
    moved = [wider.displaced(row).displacement_error for row in np.eye(mistuned.directions + 1)]
    assert np.linalg.norm(np.subtract(moved, mistuned.amplitude - 1)) == pytest.approx(error)

    mistuned.save(tmp_path / "detector.json")
    assert qd.load(tmp_path / "detector.json").noise == mistuned.noise
    with pytest.raises(ValueError, match="amplitude_error"):
        qd.calibrate(probed(PLAIN, shots=100), fit=["displacement_error"])


@pytest.mark.parametrize("kind", [qd.Homodyne, qd.Heterodyne])
def test_a_mirrored_phase_cannot_pass_for_an_offset(kind):
    rng = np.random.default_rng(1)
    records = []
    for protocol, state in qd.calibration_probes(kind(SHORT), max_photons=1):
        ket = MISTUNED.probe(complex(state.ket(2)[1] / state.ket(2)[0]).conjugate())
        bits = MISTUNED.bits(protocol, ket, 1000, rng)
        records.append(qd.Record.from_result(bits, protocol, state=state))
    with pytest.raises(ValueError, match="a wrong sign"):
        qd.calibrate(records)


def test_glitches_are_left_out_and_counted():
    protocol = qd.PhotonCounting(qd.Coupling.constant(0.5, 30))
    bits = np.random.default_rng(1).random((5000, 30)) < 0.002
    bits[:3] = True
    record = qd.Record.from_result(bits, protocol, state=qd.fock(0))
    with pytest.warns(qd.QubitdyneWarning, match="forbids 3 of the shots"):
        found = qd.calibrate(record, fit=[], known={"readout_error": (0.002, 0.01)})
    assert found.noise.readout_error[0] == pytest.approx(bits[3:].mean(), rel=0.02)


@pytest.mark.slow
def test_a_new_source_of_noise_is_fitted_with_no_change_here():
    @dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
    class Shifted(qd.Noise):
        stark_shift: float = parameter(0.0, FREQUENCY, "A shift by the readout.", source="Stark")

        def instruments(self, settings, cutoff):
            return READOUT.replace(detuning=self.stark_shift).instruments(settings, cutoff)

    records = probed(dataclasses.replace(PLAIN, cavity_frequency=12e3))
    found = qd.calibrate(records, noise=Shifted(), fit=["stark_shift"])
    assert_within_errors(found, stark_shift=12e3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fit": ["detunning"]}, "did you mean 'detuning'"),
        ({"fit": ["amplitude"]}, "amplitude_error"),
        ({"fit": ["round_time"]}, "give it in noise"),
        ({"fit": ["qubit_time"]}, "needs a first guess"),
        ({"fit": [], "amplitude_error": 0}, "nothing is left"),
        ({"known": {"cavity_t1": 5e-4}}, r"as \(value, error\)"),
        ({"known": {"cavity_t1": (5e-4, -1e-5)}}, "error of cavity_t1 must be at least 0"),
        ({"known": {"cavity_t1": ("500 us", "20")}}, "unit on both"),
        ({"known": {"cavity_t1": (5e-4, 20)}}, "check its unit"),
        ({"amplitude_error": 1}, "write 0.01"),
    ],
)
def test_bad_options_are_refused_by_name(plain, options, message):
    with pytest.raises(ValueError, match=message):
        qd.calibrate(plain, **options)


def test_bad_records_are_refused_by_name(plain):
    def remade(change, **provenance):
        return [
            qd.Record.from_result(change(r.bits), r.protocol, **({"state": r.state} | provenance))
            for r in plain
        ]

    for records, message in [
        (remade(np.copy, state=None), "record 0 does not say which state"),
        (remade(np.copy, state=qd.cat(1)), "not a coherent state"),
        (remade(lambda bits: 1 - bits), "look inverted"),
        (remade(lambda bits: bits[:2]), "28 shots cannot fix"),
        ([*plain, plain[0]], "given twice"),
        ([], "empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            qd.calibrate(records)


def test_probes_are_coherent_and_need_no_new_pulse():
    protocol = qd.Heterodyne(
        SHORT, interaction="conditional_displacement", trotter_steps=2, reset="feedback"
    )
    probes = qd.calibration_probes(protocol, max_photons=3)
    assert max(state.mean_photons for _, state in probes) == pytest.approx(3)
    for probe, state in probes:
        assert state.populations == pytest.approx(
            stats.poisson.pmf(np.arange(len(state.populations)), state.mean_photons), abs=1e-12
        )
        assert set(probe.coupling.angles) <= {0, *SHORT.angles} and probe.rounds == 5
        assert (probe.interaction, probe.trotter_steps) == (protocol.interaction, 2)
        assert probe.reset == "feedback"


# Files and the command line


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_saved_calibration_opens_whole(mistuned, tmp_path, encoding):
    path = tmp_path / "detector"
    mistuned.save(path)
    path.write_text(path.read_text("utf-8"), encoding, newline="\r\n")
    loaded = qd.load(path)
    assert (loaded.noise, loaded.goodness) == (mistuned.noise, mistuned.goodness)
    assert repr(loaded) == repr(mistuned)
    assert np.array_equal(loaded.covariance, mistuned.covariance)
    assert np.array_equal(loaded.by_round[3].signal.data, mistuned.by_round[3].signal.data)


def test_the_stored_sample_opens():
    found = qd.load(DATA / "calibration-v1.json")
    assert_within_errors(found, detuning=12e3, readout_error=(0.01, 0.03))
    assert found.errors["detuning"] < 2e3 and set(found.known) == {"1/cavity_t1", "amplitude"}
    assert len(qd.plot.by_round(found).axes) == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "upgrade"),
        ({"format": "other"}, "not a qubitdyne record or calibration"),
        ({"names": ["kerr"]}, "damaged calibration"),
        ({"covariance": [[1.0]]}, "damaged calibration"),
        ({"noise": {"readout_error": 7}}, "damaged calibration"),
        ({"by_round": [{"label": "x"}]}, "damaged calibration"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, change, message):
    stored = json.loads((DATA / "calibration-v1.json").read_text("utf-8"))
    (tmp_path / "bad.json").write_text(json.dumps(stored | change))
    with pytest.raises(ValueError, match=message):
        qd.load(tmp_path / "bad.json")


@pytest.mark.slow
def test_the_commands_probe_and_calibrate(command):
    machine = "--round-time 2us --detuning 10kHz --readout-error 0.02"
    line = f"probes --coupling 0.8 --rounds 3 --photons 1 --shots 3000 --seed 1 {machine}"
    assert command(f"{line} -o taken/probe")[0] == 0
    known = "--known readout_error=0.02+-0.005 --amplitude-error 1%"
    code, out, _ = command(f"calibrate taken --fit detuning {known}")
    assert code == 0 and "Raise the frequency" in out and Path("detector.png").exists()
    found = qd.load("detector.json")
    assert found.noise.round_time == 2e-6
    assert_within_errors(found, detuning=10e3)
    assert "add --overwrite" in command("calibrate taken")[2]
    assert "NAME=VALUE+-ERROR" in command("calibrate taken --known kerr=5 --overwrite")[2]


@pytest.mark.slow
def test_exported_probes_come_back_with_their_states(tmp_path, plain):
    qd.export(PROBES, tmp_path / "job")
    files = [tmp_path / f"setting-{k:02}.npy" for k in range(len(plain))]
    for path, record in zip(files, plain, strict=True):
        np.save(path, record.bits)
    options = {"noise": READOUT, "fit": ["detuning"]}
    direct = qd.calibrate(plain, **options)
    assert qd.calibrate(qd.ingest(tmp_path / "job", files), **options).values == pytest.approx(
        direct.values, rel=1e-3
    )


# A rejected tomography fit


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"cavity_frequency": -20e3}, "a smaller detuning"),
        ({"swap_gain": 0.85}, "a smaller coupling_error"),
        ({"rotation_gain": 1.08}, "a larger rotation_error"),
    ],
)
def test_a_rejected_fit_names_the_fault_and_shows_it(fault, words):
    coupling = qd.Coupling(np.arcsin(np.arange(8, 0, -1) ** -0.5))
    ket = cat_ket(np.exp(0.4j), 1j)
    records = scanned(dataclasses.replace(PLAIN, **fault), coupling, ket, 6, 8000)
    with pytest.warns(qd.QubitdyneWarning, match=f"likeliest cause is [^.]*{words}"):
        fit = qd.reconstruct(records, noise=READOUT, cutoff=8)
    panels = qd.plot.by_round(fit).axes[2:]
    residuals = np.concatenate([line.get_ydata() for ax in panels for line in ax.lines])
    assert len(residuals) == 6 * (8 + 7)
    assert residuals @ residuals > stats.chi2.isf(0.01, len(residuals))


@pytest.mark.slow
def test_a_detuning_under_a_large_cat_is_not_taken_for_dephasing():
    machine = dataclasses.replace(PLAIN, cavity_frequency=3e3)
    records = scanned(machine, qd.Coupling(DESIGN), cat_ket(2), 10, 5000)
    with pytest.warns(qd.QubitdyneWarning, match="likeliest cause is a larger detuning"):
        qd.reconstruct(records, noise=READOUT, cutoff=15)


def test_a_right_model_has_no_suspect():
    ket = cat_ket(np.exp(0.4j), 1j)
    records = scanned(PLAIN, SHORT, ket, 6, 8000)
    rho = np.outer(ket[:9], ket[:9].conj())
    assert suspect([dataclasses.replace(each, noise=READOUT) for each in records], rho) is None


def test_the_values_that_are_held_are_printed_short():
    counting = qd.PhotonCounting(qd.Coupling([0.5]))
    dark = np.random.default_rng(1).random((5000, 1)) < 0.02
    record = qd.Record.from_result(dark, counting, state=qd.fock(0))
    guess = qd.Noise(feed_forward=1 / 7, cavity_t1=1e-3 / 3)
    found = qd.calibrate(record, noise=guess, fit=[], known={"readout_error": (0.02, 0.01)})
    assert "feed_forward=0.1429 rad," in str(found) and "cavity_t1=333.3 µs," in str(found)


# Acceptance


@pytest.mark.slow
def test_the_faulty_machine_gives_its_cat_back():
    coupling = qd.Coupling(DESIGN)
    records = probed(FAULTY, qd.calibration_probes(qd.Homodyne(coupling)), 20_000)
    found = qd.calibrate(records, amplitude_error=0)
    assert not found.goodness.rejected
    assert_within_errors(
        found, detuning=3e3, coupling_error=-0.04, excited_rotation=0.03, kerr=-500
    )
    fit = qd.reconstruct(scanned(FAULTY, coupling, cat_ket(2), 10, 10_000), noise=found.noise)
    assert fit.fidelity(qd.cat(2)) >= 0.975 and not fit.goodness.rejected


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the early shots")  # one run in a thousand has that false alarm
def test_p_values_are_uniform_and_errors_cover():
    truth = {"detuning": 5e3, "coupling_error": -0.04, "amplitude": 1.0}
    machine = dataclasses.replace(PLAIN, cavity_frequency=5e3, swap_gain=0.96)
    probes = [PROBES[k] for k in (0, 3, 5, 9, 11)]
    p_values = []
    pulls = []
    for seed in range(40):
        found = qd.calibrate(probed(machine, probes, seed=seed), noise=READOUT, fit=list(truth)[:2])
        p_values.append(found.goodness.p_value)
        pulls.append([(found.values[k] - v) / found.errors[k] for k, v in truth.items()])
    assert stats.kstest(p_values, "uniform").pvalue > 10 * FALSE_ALARM
    low, high = stats.chi2.interval(1 - FALSE_ALARM, 40)
    assert all(low < each < high for each in np.square(pulls).sum(axis=0))


@pytest.mark.slow
@ignore_conditions
def test_the_default_takes_in_a_held_parameter_that_the_data_call_for():
    noise = qd.Noise(cavity_t1=20e-6, thermal_photons=0.3, readout_error=0.01)
    found = qd.calibrate(qd.run(PROBES, shots=20_000, noise=noise, seed=1), noise=qd.Noise())
    assert not found.goodness.rejected
    assert_within_errors(found, thermal_photons=0.3, cavity_t1=20e-6)


@pytest.mark.slow
@ignore_conditions
@pytest.mark.filterwarnings("ignore:the calibrated model is rejected")
def test_the_pulses_of_the_ecd_preset_are_calibrated_to_a_noise():
    device = qd.Device.preset("ecd")
    coupling = qd.Coupling.constant(0.3, 40)
    protocols = [
        qd.Homodyne(coupling, k * np.pi / 10, interaction=device.interaction) for k in range(10)
    ]
    probes = qd.calibration_probes(protocols[0], max_photons=1.5**2)
    found = qd.calibrate(qd.run(probes, shots=20_000, noise=device, seed=1), amplitude_error=0)
    records = qd.run(protocols, qd.cat(1.5), 10_000, noise=device, seed=2)
    fit = qd.reconstruct(records, noise=found.noise, cutoff=11)
    assert fit.fidelity(qd.cat(1.5)) >= 0.97

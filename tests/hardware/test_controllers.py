"""Controllers' programs as a user meets them: wiring, limits, refusals, files and results."""

import copy
import dataclasses
import json
import subprocess
import sys
from importlib.util import find_spec

import laboratories as lab
import numpy as np
import pytest
from controller_outputs import Opx, Shfqc, reloaded_qua
from oracle import ignore_conditions
from samples import DATA

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.hardware.controllers.laboratory import read_laboratory
from qubitdyne_qiskit.hardware.manifest import read_manifest

pytestmark = ignore_conditions
needs_qua = pytest.mark.skipif(not find_spec("qm"), reason="needs the qua extra")
needs_laboneq = pytest.mark.skipif(not find_spec("laboneq"), reason="needs the laboneq extra")
either = pytest.mark.parametrize(
    ("write", "laboratory"),
    [
        pytest.param(qd.to_qua, lab.qua_laboratory, marks=needs_qua, id="qua"),
        pytest.param(qd.to_laboneq, lab.laboneq_laboratory, marks=needs_laboneq, id="laboneq"),
    ],
)
RAMP = qd.Coupling([0.3, 0.4, 0.5])
IDEALISED = {"kind": "ecd", "chi": 5e4, "readout_time": 1e-6, "reset_time": 1e-6}
HOMODYNE = qd.Homodyne(RAMP, 0.2, reset="feedback")
MIXED = [HOMODYNE, qd.PhotonCounting(qd.Coupling([0.6, 0.7]), reset="feedback")]


def changed(**changes):
    return dataclasses.replace(lab.OPERATIONS, **changes)


@either
@pytest.mark.parametrize(
    ("protocols", "operations", "options", "message"),
    [
        (qd.PhaseEstimation(0.5, 4), None, {}, "cannot play .*phase estimation"),
        (qd.Homodyne(RAMP), None, {}, 'reset="unconditional"'),
        (HOMODYNE, None, {"state": qd.cat(1)}, "only coherent states, and not cat"),
        ([(HOMODYNE, qd.fock(k)) for k in (0, 1)], None, {"prepare": False}, "different states"),
        (HOMODYNE, None, {"prepare": print}, "give prepare_time"),
        (HOMODYNE, None, {"wait": 500}, "bare number is in seconds"),
        (HOMODYNE, changed(amplitudes={0: 0, 0.45: 1}), {}, "angle 0.5.*extend the table"),
        (HOMODYNE, changed(amplitudes={0: 0, 1: 5}), {}, "'swap' on the sideband line is scaled"),
        (HOMODYNE, changed(flip="X"), {}, "no (operation|LabOne Q pulse) 'X'"),
        (HOMODYNE, changed(interaction=[{"flux": "swap"}]), {}, "'flux' line in the wiring"),
        (HOMODYNE, qd.Device.from_dict(IDEALISED), {}, "sample_rate"),
    ],
)
def test_what_cannot_be_played_is_refused_by_name(
    write, laboratory, protocols, operations, options, message
):
    with pytest.raises(ValueError, match=message):
        write(protocols, operations or lab.OPERATIONS, **laboratory(), **options)


@needs_qua
@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (("waveforms", "pi", "samples"), [0.6] * 32, "'pi' on the qubit line peaks at 0.6 V"),
        (("waveforms", "pi", "samples"), [0.2] * 36, "lasts 32 ns.*36 samples"),
        (("pulses", "half_pulse", "length"), 201, "'half' lasts 201 ns.*multiple of 4"),
        (("pulses", "half_pulse", "length"), 12, "at least 16"),
        (("pulses", "tone", "integration_weights"), {}, "no integration weights 'c'"),
        (("elements", "pump", "intermediate_frequency"), 3e8, "phase cannot be followed"),
        (("pulses", "half_pulse", "waveforms"), {"I": "missing"}, "malformed.*missing"),
    ],
)
def test_quas_limits_are_checked(place, value, message):
    options = lab.qua_laboratory()
    options["config"][place[0]][place[1]][place[2]] = value
    with pytest.raises(ValueError, match=message):
        qd.to_qua(HOMODYNE, lab.OPERATIONS, **options)


@needs_qua
def test_qua_needs_a_threshold_and_warns_of_oscillators_that_it_cannot_reset():
    with pytest.raises(ValueError, match="threshold"):
        qd.to_qua(HOMODYNE, lab.OPERATIONS, **lab.qua_laboratory(threshold=None))
    with pytest.raises(ValueError, match="at least 200 ns"):
        qd.to_qua(HOMODYNE, lab.OPERATIONS, **lab.qua_laboratory(latency="100 ns"))
    options = lab.qua_laboratory()
    options["config"]["elements"]["pump"]["mixInputs"]["lo_frequency"] += 1e7
    with pytest.warns(qd.QubitdyneWarning, match="beat at 10 MHz"):
        qd.to_qua(HOMODYNE, lab.OPERATIONS, **options)


@needs_qua
@pytest.mark.parametrize("converter", ["microwave card", "octave"])
def test_qua_finds_the_frequencies_of_any_converter(converter):
    options = lab.qua_laboratory()
    expected = qd.to_qua(HOMODYNE, lab.OPERATIONS, 1, **options)
    config = options["config"]
    ports = {}
    for port, element in enumerate(config["elements"].values(), 1):
        ports[port] = element.pop("mixInputs")["lo_frequency"]
        if converter == "octave":
            element["RF_inputs"] = {"port": ("octave1", port)}
        else:
            element["MWInput"] = {"port": ("con1", 1, port), "upconverter": 1}
    outputs = {port: {"LO_frequency": frequency} for port, frequency in ports.items()}
    config["octaves"] = {"octave1": {"RF_outputs": outputs}}
    outputs = {port: {"upconverters": {1: {"frequency": f}}} for port, f in ports.items()}
    config["controllers"]["con1"]["fems"] = {1: {"type": "MW", "analog_outputs": outputs}}
    made = qd.to_qua(HOMODYNE, lab.OPERATIONS, 1, **options)
    first, second = (Opx(each.program, each.config, [1, 0, 1]).shots() for each in (made, expected))
    np.testing.assert_array_equal(first[0].waves["q1.xy"], second[0].waves["q1.xy"])


@needs_laboneq
@pytest.mark.slow
def test_laboneq_takes_a_flux_line_on_another_instrument():
    from laboneq import simple as lq
    from laboneq.dsl.device import create_connection

    options = lab.laboneq_laboratory()
    hdawg = lq.HDAWG(uid="awg", address="dev8000", device_options="HDAWG8/MF/ME/SKW/PC")
    options["setup"].add_instruments(hdawg, lq.PQSC(uid="clock", address="dev10000"))
    options["setup"].add_connections(
        "awg", create_connection(to_signal="q1/flux", ports="SIGOUTS/0")
    )
    made = qd.to_laboneq(HOMODYNE, changed(interaction=[{"flux": "swap"}]), 1, wait=0, **options)
    (outputs,) = Shfqc(made.setup, made.experiment).shots([0, 1, 0], 1, 5e-6)
    before_rotation = outputs.waves["flux"][np.subtract(outputs.readouts, 33)]
    np.testing.assert_allclose(before_rotation, 0.05 * RAMP.angles, atol=1e-4)


@either
def test_a_devices_pulses_are_checked_against_the_outputs(write, laboratory):
    device = qd.Device.preset("flux")
    with pytest.raises(ValueError, match=r"flux pulse.* on the flux line peaks.*raise that line's"):
        write(HOMODYNE, device, wiring=qd.Wiring(gains={"flux": "500 MHz"}))
    slow_clock = device.replace(clock="2 ns", rotation_time="26 ns")
    if write is qd.to_qua:
        with pytest.raises(ValueError, match=r"pulse on the \w+ line lasts \d+ ns.*clock"):
            write(HOMODYNE, slow_clock)
        with pytest.raises(ValueError, match=r"of the qubit line, with.*fewer distinct angles"):
            write(HOMODYNE, device, wiring=qd.Wiring(waveform_memory=60))
        trial = write(HOMODYNE, device).config
        with pytest.raises(ValueError, match="no gain for the flux, qubit line"):
            write(HOMODYNE, device, config=trial, wiring=qd.Wiring(threshold=0))


@needs_qua
def test_the_users_config_is_not_altered_and_its_names_stay_text(tmp_path):
    odd = {line: f"{line}\"'), open('{line}', 'w') \\\n#{{x}}" for line in lab.ELEMENTS}
    options = lab.qua_laboratory(odd)
    weight = odd["cavity"]
    options["config"]["pulses"]["tone"]["integration_weights"][weight] = "c"
    options["wiring"] = dataclasses.replace(options["wiring"], weights=(weight, "s", "m"))
    before = copy.deepcopy(options["config"])
    qd.to_qua(HOMODYNE, lab.OPERATIONS, 1, **options).save(tmp_path)
    assert options["config"] == before
    program, config = reloaded_qua(tmp_path)
    assert set(config["elements"]) == set(odd.values())
    assert {element for element, _, _ in Opx(program, config, [1, 1, 1]).played} == {
        odd["qubit"],
        odd["sideband"],
    }


@needs_qua
@pytest.mark.slow
def test_qua_has_loops_and_plays_the_users_preparation_and_reset(tmp_path):
    from qm import generate_qua_script, qua

    def lines(rounds, settings):
        ramp = qd.Coupling.ramp(0.1, 0.001, rounds)
        protocols = [qd.Heterodyne(ramp, k / settings, reset="feedback") for k in range(settings)]
        program = qd.to_qua(protocols, lab.OPERATIONS, 1000, **lab.qua_laboratory()).program
        return generate_qua_script(program).count("\n")

    assert lines(4, 2) == lines(300, 9)

    def own():
        qua.play("push", "alice")
        qua.play("push", "alice")

    options = lab.qua_laboratory(reset=[{"qubit": "half"}, {"qubit": "pi", "sideband": "swap"}])
    qd.to_qua(
        qd.Homodyne(RAMP), lab.OPERATIONS, 2, prepare=own, prepare_time=64e-9, wait=0.2, **options
    ).save(tmp_path)
    opx = Opx(*reloaded_qua(tmp_path), [-1] * 6)
    played = [(element, time) for element, time, _ in opx.played[:7]]
    assert played == [
        *[("alice", 0), ("alice", 32), ("pump", 64), ("q1.xy", 96)],
        *[("q1.xy", 1128), ("q1.xy", 1160), ("pump", 1160)],
    ]
    assert opx.readouts[3] - opx.readouts[0] == 64 + 3 * 1128 + 200_000_000


@needs_qua
@pytest.mark.parametrize("form", ["dict", "npz", "hdf5"])
def test_what_qua_returns_goes_into_ingest(tmp_path, form):
    made = qd.to_qua(MIXED, lab.OPERATIONS, 6, herald=True, save_iq=True, **lab.qua_laboratory())
    made.save(tmp_path)
    points = 1e-3 * np.random.default_rng(0).normal(size=(6, 7, 2)) @ [1, 1j]
    results = Opx(*reloaded_qua(tmp_path), points.ravel()).results
    if form == "npz":
        np.savez(tmp_path / "run.npz", **results)
    elif form == "hdf5":
        import h5py

        with h5py.File(tmp_path / "run.hdf5", "w") as file:
            for name, values in results.items():
                file[name] = np.rec.fromarrays([values], names="value")
    records = qd.ingest(tmp_path, results if form == "dict" else tmp_path / f"run.{form}")
    bits = points.real > 2e-4
    for record, own in zip(records, (bits[:, :4], bits[:, 4:]), strict=True):
        np.testing.assert_array_equal(record.bits, own[~own[:, 0], 1:])
        assert 0 < record.shots < 6
    assert [record.noise.round_time for record in records] == [1096e-9, 1064e-9]
    np.testing.assert_allclose((results["I"] + 1j * results["Q"])[:, 3:], points[:, 5:])


@needs_laboneq
@pytest.mark.parametrize("save_iq", [False, True])
@pytest.mark.parametrize("protocols", [MIXED, [HOMODYNE, dataclasses.replace(HOMODYNE, theta=1)]])
def test_what_laboneq_returns_goes_into_ingest(tmp_path, protocols, save_iq):
    from laboneq import serializers

    options = lab.laboneq_laboratory()
    before = serializers.to_json(options["setup"])
    made = qd.to_laboneq(protocols, lab.OPERATIONS, 6, herald=True, save_iq=save_iq, **options)
    assert made.setup is options["setup"] and serializers.to_json(made.setup) == before
    made.save(tmp_path)
    instrument = Shfqc(made.setup, made.experiment)
    results = instrument.session.run(instrument.compiled)
    random, bits = np.random.default_rng(0), {}
    for handle, result in results.acquired_results.items():  # the emulator's are placeholders
        bits[handle] = random.integers(2, size=result.data.shape)
        result.data[...] = 0.2 + 0.1 * bits[handle] + 3j if save_iq else bits[handle]
    serializers.save(results, tmp_path / "run.json")
    heralds = bits.pop("herald")
    by_setting = np.split(bits.popitem()[1].reshape(6, -1), [3], axis=1)
    for given in (results, tmp_path / "run.json"):
        for record, own, herald in zip(
            qd.ingest(tmp_path, given), by_setting, heralds.T, strict=True
        ):
            np.testing.assert_array_equal(record.bits, own[herald == 0])


@needs_laboneq
@pytest.mark.slow
def test_a_long_run_is_split_and_the_latency_is_the_compilers():
    protocol = qd.Homodyne(qd.Coupling.ramp(0.1, 0.001, 300), reset="feedback")
    with pytest.warns(qd.QubitdyneWarning, match="needs a latency of 336 ns"):
        made = qd.to_laboneq(protocol, lab.OPERATIONS, 1748, **lab.laboneq_laboratory(latency=1e-7))
    instrument = Shfqc(made.setup, made.experiment)
    results = instrument.session.run(instrument.compiled)
    assert results.acquired_results["bits"].data.shape == (2, 874, 300)
    assert made.round_times == [(3 * 32 + 496 + 336) / 1e9] and made.shots == 1748


@needs_laboneq
def test_laboneq_refuses_what_its_compiler_would_play_wrongly_or_cannot_hold():
    from laboneq import simple as lq

    options = lab.laboneq_laboratory(reset=[{"qubit": "pi"}])

    def active_reset(experiment):
        with experiment.match(handle="own"), experiment.case(1):
            experiment.play("qubit", options["pulses"]["pi"])

    with pytest.raises(ValueError, match="one way only"):
        qd.to_laboneq(HOMODYNE, lab.OPERATIONS, prepare=active_reset, prepare_time=1e-6, **options)
    with pytest.raises(ValueError, match="both kinds of reset"):
        qd.to_laboneq([HOMODYNE, qd.Homodyne(RAMP)], lab.OPERATIONS, **options)
    options["pulses"]["long"] = lq.pulse_library.gaussian(uid="long", length=6e-5)
    with pytest.raises(ValueError, match=r"compiler refuses.*fewer"):
        qd.to_laboneq(HOMODYNE, lab.OPERATIONS, prepare=[{"cavity": "long"}], **options)
    options["setup"].logical_signal_by_uid(
        "q1/alice"
    ).oscillator.modulation_type = lq.ModulationType.SOFTWARE
    with pytest.raises(ValueError, match="cavity line needs a hardware oscillator"):
        qd.to_laboneq(HOMODYNE, lab.OPERATIONS, **options)
    options = lab.laboneq_laboratory()
    drive = options["setup"].logical_signal_by_uid("q1/drive")
    drive.delay_signal = 16e-9
    with pytest.raises(ValueError, match=r"qubit line has a delay_signal.*port_delay"):
        qd.to_laboneq(HOMODYNE, lab.OPERATIONS, **options)
    drive.delay_signal = drive.oscillator.frequency = None
    with pytest.raises(ValueError, match=r"q1/drive.*set_calibration\(qubit.calibration"):
        qd.to_laboneq(HOMODYNE, lab.OPERATIONS, **options)


@needs_laboneq
def test_laboneq_plays_a_positive_frequency_as_we_assume():
    """Where the oscillator is in the waveform, the simulator shows the sign of its convention."""
    from laboneq import simple as lq

    setup = lab.laboneq_laboratory()["setup"]
    signal = setup.logical_signal_by_uid("q1/alice")
    signal.oscillator.modulation_type = lq.ModulationType.SOFTWARE
    experiment = lq.Experiment(signals=[lq.ExperimentSignal("cavity", map_to=signal)])
    with experiment.acquire_loop_rt(1), experiment.section():
        experiment.play("cavity", lq.pulse_library.sampled_pulse(np.full(64, 0.3 + 0.4j)))
    snippet = Shfqc(setup, experiment).waves([0], 1e-6)["cavity"]
    wave = snippet.wave[snippet.wave != 0]
    turning = np.exp(-2j * np.pi * lab.INTERMEDIATE["cavity"] * 0.5e-9 * np.arange(64))
    np.testing.assert_allclose(wave, (0.3 + 0.4j) * turning, atol=1e-4)


def test_wrong_results_are_refused_and_unfinished_shots_dropped():
    manifest = DATA / "manifest-v2.json"
    good = {"bits": np.ones((3, 2, 2)), "herald": np.zeros((3, 2))}
    for damage, message in [
        ({"bits": np.ones((4, 3))}, "shape"),
        ({"bits": np.full((3, 4), 0.4)}, "single shots"),
        ({"bits": np.array([[np.nan] * 4, [0] * 4])}, "shot 1 has NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            qd.ingest(manifest, good | damage)
    with pytest.raises(ValueError, match="herald"):
        qd.ingest(manifest, {"bits": good["bits"]})
    good["bits"][2, 1] = np.nan
    with pytest.warns(qd.QubitdyneWarning, match="stopped run"):
        assert [each.shots for each in qd.ingest(manifest, good)] == [2, 2]


LABORATORY = """
prepare = [{cavity = "push"}]
{files}
[wiring]
{wiring}
[operations]
interaction = [{sideband = "swap"}]
amplitudes = [[0, 0], [2, 1]]
rotation = "half"
flip = "pi"
chi = "150 kHz"
"""


@pytest.mark.parametrize(
    "name", [pytest.param("qua", marks=needs_qua), pytest.param("laboneq", marks=needs_laboneq)]
)
def test_the_command_writes_a_program_for_the_laboratorys_files(command, tmp_path, name):
    if name == "qua":
        options = lab.qua_laboratory()
        (tmp_path / "config.json").write_text(json.dumps(options["config"]))
        files = 'config = "config.json"'
        wiring = 'readout = "read"\nweights = ["c", "s", "m"]\nthreshold = 2e-4\n'
    else:
        from laboneq import serializers

        options = lab.laboneq_laboratory()
        serializers.save(options["setup"], tmp_path / "setup.json")
        samples = {
            k: np.full(round(2e9 * p.length), p.amplitude) for k, p in options["pulses"].items()
        }
        np.savez(tmp_path / "pulses.npz", **samples)
        files, wiring = 'setup = "setup.json"\npulses = "pulses.npz"', ""
    wiring += "".join(f'lines.{k} = "{v}"\n' for k, v in options["wiring"].lines.items())
    text = LABORATORY.replace("{files}", files).replace("{wiring}", wiring)
    (tmp_path / "lab.toml").write_text(text)

    line = f"export --state cat:1 --rounds 3 --angles 2 --cavity-t1 1ms --controller {name}"
    assert "give one of the two" in command(line)[2]
    assert "--reset feedback" in command(line, "--laboratory", "lab.toml")[2]
    line += " --laboratory lab.toml --reset feedback --filter loss-matched"
    code, printed, _ = command(line)
    assert code == 0 and printed.startswith("setting-0: homodyne")
    manifest = read_manifest(tmp_path / "export")
    setting = manifest.settings[1]
    assert manifest.controller.name == name and setting.noises[0].cavity_t1 == 1e-3
    assert setting.noises[0].round_time == {"qua": 1096e-9, "laboneq": 928e-9}[name]
    weights = np.loadtxt(tmp_path / "export" / "setting-1-weights.csv", delimiter=",", skiprows=1)
    expected = qd.build_filter(setting.protocol, "loss_matched", noise=setting.noises[0]).weights
    np.testing.assert_allclose(weights[:, 1], expected)
    assert "exists" in command(line)[2] and "is for circuits" in command(line, "--loop")[2]
    # The file's preparation is the cat's, so the probes need a displacement in its place.
    assert "'displace'" in command(line, "--probes", 1, "-o", "probes")[2]
    (tmp_path / "lab.toml").write_text(text + 'displacement = "push"\nalpha = 1\n')
    code, _, error = command(line, "--probes", 1, "-o", "probes")
    assert code == 0, error
    assert command("export --state fock:1 --rounds 2 --overwrite")[0] == 0
    assert not [path for path in (tmp_path / "export").iterdir() if name in path.name]


@needs_qua
def test_the_records_expect_the_feed_forward_that_is_played(tmp_path):
    protocol = qd.Homodyne(qd.Coupling([0.3, 0.4]), reset="feedback")

    def expected_by_records(**changes):
        operations = dataclasses.replace(lab.OPERATIONS, **changes)
        qd.to_qua(protocol, operations, **lab.qua_laboratory()).save(tmp_path, overwrite=True)
        return read_manifest(tmp_path).settings[0].noises[0]

    first = expected_by_records()
    assert first.feed_forward == pytest.approx(-2 * np.pi * lab.CHI * first.excited_time)
    # A calibration finds the cavity turning further, and the laboratory plays that much more.
    found = first.replace(excited_rotation=first.feed_forward + 0.05)
    retuned = expected_by_records(noise=found, feed_forward=0.05)
    assert retuned.excited_rotation == found.excited_rotation
    assert retuned.feed_forward == pytest.approx(found.excited_rotation)
    with pytest.warns(qd.QubitdyneWarning, match="the whole turn"):
        expected_by_records(noise=qd.Noise(excited_rotation=0.05), feed_forward=0.05)


@needs_qua
def test_a_line_that_nothing_plays_is_pointed_out():
    protocol = qd.Homodyne(qd.Coupling([0.3]), reset="feedback")
    with pytest.warns(qd.QubitdyneWarning, match="'transmon', on which nothing"):
        qd.to_qua(protocol, lab.OPERATIONS, wiring=qd.Wiring(lines={"transmon": "q1"}), wait=1e-3)


def test_laboratory_files(tmp_path):
    stored = read_laboratory(DATA / "laboratory-v1.toml")
    assert stored.operations.amplitudes[0.6] == 1.1 and stored.wiring.latency == 4e-7
    assert read_laboratory(DATA / "laboratory-v2.toml").wiring.fixed_amplitudes
    for text, message in [
        ("[wiring]\ngain = 3", "a key of .wiring.*gains"),
        ("[operations]\nchi = 3", "needs interaction"),
        ("[wiring]\nreset = 'x180'", "list of steps"),
        ("version = 3", "upgrade"),
    ]:
        (tmp_path / "lab.toml").write_text(text)
        with pytest.raises(ValueError, match=message):
            read_laboratory(tmp_path / "lab.toml")


OFFLINE = """
import sys
sys.addaudithook(
    lambda event, _: print(event) if event in ("socket.connect", "socket.getaddrinfo") else None
)
import warnings
import qubitdyne_qiskit as qd
swap = qd.Operations(interaction=[{"sideband": "swap"}], amplitudes={0: 0, 1: 1})
protocol = qd.Homodyne(qd.Coupling.constant(0.3, 50), reset="feedback")
for write in (qd.to_qua, qd.to_laboneq):
    program = write(protocol, swap, shots=2000)
    program.save("job", overwrite=True)
    print(ascii(program))

warnings.simplefilter("ignore", DeprecationWarning)
import qm
from qm.program import load_config
qm.QuantumMachinesManager.set_capabilities_offline()
load_config(qd.to_qua(protocol, qd.Device.preset("flux")).config)
"""


@needs_qua
@needs_laboneq
@pytest.mark.slow
def test_nothing_is_connected_to_printed_or_left_behind(tmp_path):
    ran = subprocess.run(
        [sys.executable, "-c", OFFLINE], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    printed = ran.stdout.encode().decode("unicode_escape").splitlines()
    assert len(printed) == 2 and not ran.stderr
    assert printed[0] in qd.to_qua.__doc__ and printed[1] in qd.to_laboneq.__doc__
    assert [path.name for path in tmp_path.iterdir()] == ["job"]

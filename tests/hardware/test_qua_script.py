"""The saved QUA text under the vendor's documented rules, and in other configurations."""

import copy
import dataclasses
import re

import laboratories as lab
import numpy as np
import pytest
from controller_outputs import Opx, reloaded_qua, saved_qua
from oracle import ignore_conditions

import qubitdyne_qiskit as qd

pytest.importorskip("qm")
pytestmark = ignore_conditions
RAMP = qd.Coupling([0.3, 0.4, 0.5])
HOMODYNE = qd.Homodyne(RAMP, 0.2, reset="feedback")
FLUX = dataclasses.replace(lab.OPERATIONS, interaction=[{"flux": "swap"}])
POINTS = [1, -1, 1] * 20


@pytest.fixture
def play(tmp_path):
    """Saves a program, and runs that text."""

    def run(options, protocols=HOMODYNE, device=lab.OPERATIONS, shots=1, rules=(), **more):
        made = qd.to_qua(protocols, device, shots, **options, **more)
        made.save(tmp_path, overwrite=True)
        opx = Opx(*reloaded_qua(tmp_path), POINTS, **dict(rules))
        opx.made = made
        return opx

    return run


def assert_same_outputs(found, expected, tolerance=0):
    assert found.readouts == expected.readouts and found.waves.keys() == expected.waves.keys()
    for line, wave in expected.waves.items():
        np.testing.assert_allclose(found.waves[line], wave, rtol=0, atol=tolerance)


def with_flux_line(options, **port):
    config = options["config"]
    config["controllers"]["con1"]["analog_outputs"][9] |= port
    config["elements"]["flux"] = {
        "singleInput": {"port": ("con1", 9)},
        "operations": {"swap": "step"},
    }
    config["waveforms"]["step"] = {"type": "constant", "sample": -1.2}
    config["pulses"]["step"] = {
        "operation": "control",
        "length": 32,
        "waveforms": {"single": "step"},
    }
    return options


def on_cards(config, microwave=(), **port):
    """Moves every element to an OPX1000: those named to a microwave card, the rest to another."""
    low, high = {}, {}
    for name, element in config["elements"].items():
        inputs = element.get("mixInputs") or element["singleInput"]
        if name in microwave:
            high[inputs["I"][1]] = {"upconverter_frequency": inputs["lo_frequency"]}
            element["MWInput"] = {"port": ("con1", 2, element.pop("mixInputs")["I"][1])}
            continue
        for part in {"I", "Q", "port"} & set(inputs):
            low[inputs[part][1]] = dict(port)
            inputs[part] = ("con1", 1, inputs[part][1])
    cards = {1: {"type": "LF", "analog_outputs": low}, 2: {"type": "MW", "analog_outputs": high}}
    config["controllers"]["con1"] = {"type": "opx1000", "fems": cards}


# The interpreter's own rules, on programs that break them.


def test_the_interpreter_keeps_the_documented_rules():
    from qm import qua

    with qua.program() as careless:
        k, point = qua.declare(int), qua.declare(qua.fixed)
        with qua.for_(k, 0, k < 2, k + 1):
            qua.play("swap", "pump")
            qua.measure("read", "q1.resonator", qua.dual_demod.full("c", "s", point))
            qua.wait(200, "q1.xy")
            qua.play("pi", "q1.xy", condition=point > 0)
            qua.wait(200, "pump")
            qua.wait(83, "q1.resonator")

    def run(config, aligns_on_bits=False):
        return Opx(careless, config, [1, 1], aligns_on_bits)

    config = lab.qua_laboratory()["config"]
    assert run(config).readouts == [0, 832]
    assert run(config, aligns_on_bits=True).readouts == [0, 1600]
    shared, longer, sticky = (copy.deepcopy(config) for _ in range(3))
    shared["elements"]["q1.xy"]["core"] = shared["elements"]["q1.resonator"]["thread"] = "a"
    assert run(shared).readouts == [0, 1664]
    longer["integration_weights"]["c"]["cosine"] = [1.0] * 250
    assert run(longer).readouts == [0, 1232]
    sticky["elements"]["pump"]["sticky"] = {"analog": True}
    assert run(sticky).shots(starts=[0])[0].waves["pump"][-1] == pytest.approx(0.2)


# Timing.


@pytest.mark.parametrize(
    "cores",
    [
        {"q1.xy": ("core", "a"), "q1.resonator": ("core", "a")},
        {"alice": ("thread", "b"), "pump": ("thread", "b")},
        dict.fromkeys(lab.ELEMENTS.values(), ("core", "all")),
    ],
)
@pytest.mark.parametrize("reset", ["feedback", "unconditional"])
def test_a_round_is_the_same_with_any_cores_and_whether_or_not_a_bit_aligns(play, cores, reset):
    protocol = dataclasses.replace(HOMODYNE, reset=reset)
    options = lab.qua_laboratory(reset=[{"qubit": "pi"}])
    more = {"state": qd.coherent(1j), "herald": True}
    expected = play(options, protocol, rules={"aligns_on_bits": False}, **more).shots()[0]
    assert list(np.diff(expected.readouts)) == [1096] * 3
    for name, (key, core) in cores.items():
        options["config"]["elements"][name][key] = core
    for aligns in (False, True):
        rules = {"aligns_on_bits": aligns, "processing": 300}
        assert_same_outputs(play(options, protocol, rules=rules, **more).shots()[0], expected)


@pytest.mark.parametrize(
    ("weights", "round_time"), [([(1.0, 400), (0.5, 400)], 1396), ([1.0] * 100, 996)]
)
def test_the_weights_set_the_time_of_the_decision(play, weights, round_time):
    options = lab.qua_laboratory()
    for each in options["config"]["integration_weights"].values():
        each.update(cosine=weights, sine=weights)
    opx = play(options, rules={"processing": 300})
    assert list(np.diff(opx.readouts)) == [round_time] * 2
    assert opx.made.round_times == [round_time / 1e9]
    if round_time > 1096:
        tone = opx.pulse("q1.resonator", "qubitdyne_readout")
        np.testing.assert_array_equal(tone, [0.05] * 500 + [0] * 300)


def test_a_filter_on_any_output_delays_the_bit(play):
    options = lab.qua_laboratory()
    ports = options["config"]["controllers"]["con1"]["analog_outputs"]
    ports[10]["filter"] = {"feedforward": [], "feedback": [], "high_pass": None}
    assert play(options).made.round_times == [1096e-9]
    ports[10] |= {"filter": {"feedforward": [0.9, 0.1]}, "crosstalk": {9: 0.1}}
    assert play(options).made.round_times == [1228e-9]


def test_fixed_amplitudes_play_the_same_with_no_scaling(play):
    options = lab.qua_laboratory()
    expected = play(options, state=qd.coherent(0.6 + 0.9j))
    options["wiring"] = dataclasses.replace(options["wiring"], fixed_amplitudes=True)
    found = play(options, state=qd.coherent(0.6 + 0.9j))
    assert "amplitude_scale" in expected.made.script and "amplitude_scale" not in found.made.script
    assert_same_outputs(found.shots()[0], expected.shots()[0], 1e-6)


# Configurations.


def edited(place, **changes):
    options = with_flux_line(lab.qua_laboratory())
    entry = options["config"]
    for key in place:
        entry = entry[key]
    entry.update(changes)
    return options


PORT = ("controllers", "con1", "analog_outputs", 9)


@pytest.mark.parametrize(
    ("place", "changes", "message"),
    [
        (("elements", "flux"), {"sticky": {"analog": True}}, "'flux' is sticky.*add an element"),
        (("elements", "q1.xy"), {"hold_offset": {"duration": 8}}, "'q1.xy' is sticky"),
        (("elements", "flux"), {"intermediate_frequency": 5e7}, "flux line has an osc.*50 MHz"),
        (("elements", "flux"), {"singleInputCollection": {}}, "'flux' has a singleInputColl"),
        (("elements", "q1.resonator"), {"outputs": {"out1": ("con1", 1)}}, "name two"),
        (("waveforms", "pi"), {"samples_array": [[0.1] * 32]}, "'pi' from an array"),
        (("mixers", "qubit", 0), {"correction": [1, 0, 1.9, 1.9]}, "'pi'.* peaks at 0.537"),
        (PORT, {"offset": -0.3}, "'swap' on the flux line peaks at -0.3 V, beyond the -0.2 V"),
        (PORT, {"min_voltage_limit": -0.25}, "beyond the -0.25 V"),
        (PORT, {"filter": {"feedforward": [1.9, -0.9]}}, "peaks at -0.57 V"),
        (PORT, {"crosstalk": {9: 1.9}}, "peaks at -0.57 V"),
    ],
)
def test_what_would_change_the_waveform_is_refused_by_name(place, changes, message):
    with pytest.raises(ValueError, match=message):
        qd.to_qua(HOMODYNE, FLUX, **edited(place, **changes))


def test_a_pulse_may_go_against_the_offset(play):
    waves = play(edited(PORT, offset=0.3), device=FLUX).shots()[0].waves
    assert waves["flux"].real.min() == pytest.approx(-0.3)


def test_elements_of_one_core_cannot_play_at_once_or_be_far_apart():
    options = lab.qua_laboratory(reset=[{"qubit": "pi", "sideband": "swap"}])
    elements = options["config"]["elements"]
    elements["q1.xy"]["core"] = elements["pump"]["core"] = "a"
    with pytest.raises(ValueError, match=r"'q1.xy' and 'pump' share a core.*separate steps"):
        qd.to_qua(qd.Homodyne(RAMP), lab.OPERATIONS, **options)
    options["wiring"] = dataclasses.replace(options["wiring"], waveform_memory=80)
    with pytest.raises(ValueError, match="64 samples and the rest of its core 32"):
        qd.to_qua(HOMODYNE, lab.OPERATIONS, **options)
    on_cards(options["config"], ["pump"], delay=150)
    with pytest.raises(ValueError, match="another controller or card"):
        qd.to_qua(HOMODYNE, lab.OPERATIONS, **options)


def test_an_octave_that_is_shut_is_refused():
    options = lab.qua_laboratory()
    element = options["config"]["elements"]["alice"]
    output = {"LO_frequency": element.pop("mixInputs")["lo_frequency"], "output_mode": "triggered"}
    element["RF_inputs"] = {"port": ("octave1", 2)}
    options["config"]["octaves"] = {"octave1": {"RF_outputs": {2: output}, "connectivity": "con1"}}
    with pytest.raises(ValueError, match=r"'alice' is on an Octave output.*always_on"):
        qd.to_qua(HOMODYNE, lab.OPERATIONS, **options)
    output["output_mode"] = "always_on"
    options["config"]["controllers"]["con1"]["analog_outputs"][4]["offset"] = 0.48
    with pytest.raises(ValueError, match=r"'push' on the cavity line peaks at 0.05 V"):
        qd.to_qua(HOMODYNE, lab.OPERATIONS, state=qd.coherent(1), **options)


def test_quams_weights_are_found(play):
    options = lab.qua_laboratory(weights=None)
    options["config"]["pulses"]["tone"]["integration_weights"] = dict(iw1="c", iw2="s", iw3="m")  # noqa: C408
    assert "MINUS_SIN_WEIGHTS = 'iw3'" in play(options).made.script


def test_a_devices_pulses_follow_the_ports_rate_and_open_the_switch(play):
    device = qd.Device.preset("flux")
    protocol = qd.Homodyne(qd.Coupling([0.3, 0.3]), reset="feedback")
    wiring = qd.Wiring(gains={"qubit": 2e8, "flux": 4e9}, threshold=0.0)
    trial = play({"wiring": wiring}, protocol, device)
    config = trial.made.config
    config["pulses"] = {k: v for k, v in config["pulses"].items() if "qubitdyne" not in k}
    config["elements"]["qubit"] |= {"operations": {}, "digitalInputs": {"switch": {}}}
    config["elements"]["qubit"]["core"] = config["elements"]["readout"]["core"] = "a"
    fast = copy.deepcopy(config)
    on_cards(fast, sampling_rate=2e9)
    found = play({"wiring": wiring, "config": fast}, protocol, device)
    assert_same_outputs(found.shots()[0], trial.shots()[0], 1e-12)
    on_cards(config)
    with pytest.raises(ValueError, match=r'smear the flux pulse.*"upsampling_mode": "pulse"'):
        qd.to_qua(protocol, device, config=config, wiring=wiring)


def test_microwave_cards_beside_others(play):
    options = lab.qua_laboratory()
    options["config"]["elements"]["pump"]["mixInputs"]["lo_frequency"] += 1e7
    mixed = copy.deepcopy(options)
    on_cards(mixed["config"], ["q1.resonator"], delay=141)
    with pytest.warns(qd.QubitdyneWarning, match="beat at 10 MHz.*shot to shot"):
        play(mixed)
    on_cards(options["config"], ["pump", "q1.xy", "q1.resonator"])
    with pytest.warns(qd.QubitdyneWarning, match="'alice' will play that much too early"):
        assert "broadcast" not in play(options).made.script

    controllers = options["config"]["controllers"]
    controllers["con1"]["fems"][1]["analog_outputs"] = {3: {"delay": 141}, 4: {"delay": 141}}
    expected = play(options).shots()[0]
    controllers["con2"] = controllers["con1"]
    options["config"]["elements"]["pump"]["MWInput"]["port"] = ("con2", 2, 5)
    found = play(options)
    assert "broadcast.and_(bit)" in found.made.script
    assert_same_outputs(found.shots()[0], expected)


def test_at_resonance_any_locked_oscillators_keep_the_phase_from_shot_to_shot(play):
    def axes(opx, **given):
        """Of the first rotation in each shot, against the phase that the qubit got in the swap."""
        first = [
            [shot.waves[name][time] for name, time in (("alice", 0), ("pump", 32), ("q1.xy", 64))]
            for shot in opx.shots(**given)
        ]
        return np.array([np.angle(half / (push * swap)) for push, swap, half in first])

    def run(local_oscillator, detuning):
        options = lab.qua_laboratory()
        pump = options["config"]["elements"]["pump"]
        pump["mixInputs"]["lo_frequency"] += local_oscillator
        pump["intermediate_frequency"] += detuning - 100_000 - local_oscillator
        return play(options, shots=3, state=qd.coherent(1j), wait=1e-6)

    expected = axes(run(0, 0))
    with pytest.warns(qd.QubitdyneWarning, match="job to job; play the probes in the same"):
        free = run(10_000_000, 0)
    assert not free.resets
    starts = [time for element, time, _ in free.played if element == "alice"]
    np.testing.assert_allclose(axes(free, starts=starts), expected, atol=1e-6)
    with pytest.warns(qd.QubitdyneWarning, match="shot to shot"):
        assert np.ptp(axes(run(10_000_000, 100_000))) > 1


# The text.


@pytest.mark.parametrize("has_own_code", [False, True])
def test_the_program_is_the_text_that_is_saved(tmp_path, has_own_code):
    from qm import qua
    from qm.serialization.generate_qua_script import assert_programs_are_equal

    def own():
        n = qua.declare(int)
        with qua.for_(n, 0, n < 2, n + 1):
            qua.play("push", "alice")

    more = {"prepare": own, "prepare_time": 64e-9} if has_own_code else {"state": qd.coherent(1j)}
    protocols = [*HOMODYNE.at_angles(2), *qd.calibration_probes(HOMODYNE, 1)]
    made = qd.to_qua(protocols, lab.OPERATIONS, herald=True, **lab.qua_laboratory(), **more)
    made.save(tmp_path)
    text = (tmp_path / "qua_program.py").read_text(encoding="utf-8")
    program, config = reloaded_qua(tmp_path)
    assert_programs_are_equal(program.qua_program, made.program.qua_program)
    assert text.startswith(made.script) and config == made.config
    cited = re.search(r'qua_program.py>\\", line (\d+)', str(made.program.qua_program.script.body))
    assert "with for_(shot" in text.splitlines()[int(cited[1]) - 1]
    macro = text[text.index("def measure_cavity") :].partition("\n\n\n")[0]
    assert macro.count("\n") < 45 and macro.count("#") > 5 and not re.search(r"\b[va]\d", macro)
    assert "NEVER BEEN COMPILED OR PLAYED" in text and "QOP 2.6.0" in text


def test_the_macro_runs_in_a_laboratorys_program_after_a_preparation_of_any_length(play, tmp_path):
    from qm import qua

    def prepare():
        qua.play("push", "alice")
        qua.wait(1001, "alice")

    protocols = HOMODYNE.at_angles(2)
    expected = play(lab.qua_laboratory(), protocols, prepare=prepare, prepare_time=4036e-9)
    play(lab.qua_laboratory(), protocols, prepare=False)
    saved = saved_qua(tmp_path)

    def theirs(**told):
        with qua.program() as program:
            bits = qua.declare_output_stream()
            saved["measure_cavity"](prepare, 1, bits, **told)
            with qua.stream_processing():
                bits.boolean_to_int().buffer(3).save_all("mine")
        return Opx(program, saved["config"], POINTS)

    opx = theirs(prepare_time=4036)
    assert opx.results["mine"].tolist() == [[1, 0, 1]]
    assert_same_outputs(opx.shots()[0], expected.shots()[1], 2e-5)
    assert abs(theirs().shots()[0].waves["q1.xy"] - opx.shots()[0].waves["q1.xy"]).max() > 0.1


def test_no_name_reaches_the_code(tmp_path):
    from qm import qua

    odd = 'x"""\n\')\\ é'
    options = lab.qua_laboratory(reset=[{odd: odd}], lines=lab.ELEMENTS | {odd: f"{odd} element"})
    elements = options["config"]["elements"]
    elements[f"{odd} element"] = elements["pump"] | {"operations": {odd: "swap_pulse"}}
    made = qd.to_qua(qd.Homodyne(RAMP), lab.OPERATIONS, 1, **options)
    made.save(tmp_path)
    assert made.script.isascii() and "\\" not in made.script.partition("THRESHOLD")[2]
    assert Opx(*reloaded_qua(tmp_path), POINTS).played[-1][0] == f"{odd} element"

    def own():
        qua.measure("read", "q1.resonator", qua.demod.full(odd, qua.declare(qua.fixed)))

    made = qd.to_qua(HOMODYNE, lab.OPERATIONS, prepare=own, prepare_time=1e-6, **options)
    with pytest.raises(ValueError, match="run the program from Python"):
        made.save(tmp_path, overwrite=True)
    options["config"]["waveforms"]["unused"] = {"type": "constant", "sample": object()}
    with pytest.raises(ValueError, match="no finite number or text"):
        qd.to_qua(HOMODYNE, lab.OPERATIONS, **options).save(tmp_path, overwrite=True)

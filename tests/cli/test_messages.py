from pathlib import Path

import pytest

import qubitdyne_qiskit as qd
from qubitdyne_qiskit.cli.messages import COMMANDS_ADVICE, in_options

FLAGS = {"shots": "--shots", "cavity_t1": "--cavity-t1", "noise.cavity_t1": "--cavity-t1"}
FLAGS |= {"overwrite": "--overwrite", "filter": "--filter", "prepare": "--prepare"}


@pytest.mark.parametrize(
    ("python", "worded"),
    [
        ("shots must be few shots", "--shots must be few shots"),
        ("noise.cavity_t1 must be, got 'cavity_t1'", "--cavity-t1 must be, got 'cavity_t1'"),
        ("the qubit's cavity_t1, a cat's", "the qubit's --cavity-t1, a cat's"),
        ('use filter="unbiased", or overwrite=True.', "use --filter unbiased, or --overwrite."),
        ('filter "unbiased" mends it', "--filter unbiased mends it"),
        ("give prepare=False or shots=10", "give --no-prepare or --shots 10"),
        ("cavity_t1.npz, a/cavity_t1, cavity_t1-2, cavity_t1/b, device.cavity_t1", None),
        ("got Noise(cavity_t1=0.1), or Noise(cavity_t1=0.1, ke...", None),
        ("my device.toml: cavity_t1 must be positive", None),
        ('a.json is not valid TOML: write cavity_t1 = "5 us"', None),
        ("--known takes such as cavity_t1=500us+-20us", None),
        ('the filter "designed" is for one cavity', None),
        ("a mixed state. Use reconstruct for that", "a mixed state. Use tomography for that"),
    ],
)
def test_only_names_of_arguments_become_options(python, worded):
    assert in_options(python, FLAGS) == (worded or python)


def test_the_advice_that_is_reworded_is_still_given_somewhere():
    modules = [path for path in Path(qd.__file__).parent.rglob("*.py") if path.parent.name != "cli"]
    source = "".join(path.read_text("utf-8") for path in modules)
    assert [advice for advice in COMMANDS_ADVICE if advice not in source] == []


def test_fitted_parameters_keep_their_names(command):
    qd.run(qd.Homodyne(qd.Coupling([0.5, 1.5])), qd.coherent(0.3), 500, seed=1).save("a.npz")
    assert "round_time is the clock" in command("calibrate a.npz --fit round_time")[2]


def test_options_with_no_effect_are_named(command):
    short = "export --coupling 0.5 --rounds 2 --overwrite"
    assert "--dt has no effect" in command(f"{short} --state fock:0 --dt 1ns")[2]
    error = command(f"{short} --probes 0.1 --state fock:1 --angles 3")[2]
    assert "--state has no effect" in error and "--angles has no effect" in error
    Path("e.toml").write_text('state = "fock:1"')
    assert "--efficiency does not go" in command("certify e.toml --shots-for 0.8 --efficiency 1")[2]
    assert "--shots-for must be between" in command("certify e.toml --shots-for 100%")[2]


def test_a_setting_is_named_as_it_was_given(command):
    Path("e.toml").write_text('state = "fock:1"\n[noise]\nthermal_photons = 0.1')
    assert "Error: thermal_photons needs cavity_t1" in command("run e.toml")[2]
    assert (
        "Error: --thermal-photons needs cavity_t1" in command("run e.toml --thermal-photons 1")[2]
    )
    assert "needs --cavity-t1" in command("run --state fock:1 --thermal-photons 1")[2]


def test_a_bare_memory_error_gets_words(command, monkeypatch):
    def exhausted(*arguments):
        raise MemoryError

    monkeypatch.setattr(qd.Experiment, "replace", exhausted)
    code, _, error = command("run --state fock:1")
    assert code == 1 and error.startswith("Error: out of memory") and "fewer shots" in error


@pytest.mark.filterwarnings("ignore::qubitdyne_qiskit.QubitdyneWarning")
def test_a_fit_or_a_calibration_in_place_of_data_is_named(command):
    record = qd.run(qd.Heterodyne(qd.Coupling.constant(0.6, 8)), qd.fock(0), 100, seed=1)
    qd.reconstruct(record, cutoff=2).save("fit.npz")
    Path("detector.json").write_text('{"format": "qubitdyne-calibration", "values": [1, 2]}')
    for name, kind in (("fit.npz", "a saved fit"), ("detector.json", "a calibration")):
        code, _, error = command(f"tomography {name}")
        assert code == 1 and f"{name} is {kind}" in error


@pytest.mark.filterwarnings("default::qubitdyne_qiskit.QubitdyneWarning")
@pytest.mark.parametrize("line", ["pulses e.toml --device flux", "budget e.toml"])
def test_a_file_of_several_angles_gives_the_first_and_says_so(command, line):
    Path("e.toml").write_text(
        'state = "coherent:0.3j"\nprotocol.angles = 3\ncoupling = { angle = 0.4, rounds = 6 }'
    )
    code, printed, error = command(line)
    assert code == 0 and "the first of 3 angles" in error
    code, chosen, error = command(f"{line} --theta 0")
    assert code == 0 and chosen == printed and "the first of" not in error

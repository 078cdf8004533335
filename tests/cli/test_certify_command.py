"""qubitdyne certify"""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import unitary_group

import qubitdyne_qiskit as qd


def bound_in(text):
    return float(re.search(r"is at (?:least|most) (-?[\d.]*\d)", text)[1])


def test_records_give_the_librarys_bound(command):
    protocols = qd.Homodyne(qd.Coupling.ramp(0.4, 0.1, 8)).at_angles(3)
    records = qd.run(protocols, qd.fock(1), 3000, noise=qd.Noise(readout_error=0.02), seed=1)
    files = [f"record-{k}.npz" for k in range(3)]
    for record, name in zip(records, files, strict=True):
        record.save(name)
    status, out, _ = command("certify --max-photons 4 --confidence 99%", *files)
    assert status == 0
    assert out.strip() == repr(qd.certify(records, qd.fock(1), 0.99, max_photons=4))
    assert 0.9 < bound_in(out) < 1

    _, understated, _ = command("certify --max-photons 4 --readout-error 0", *files)
    assert bound_in(understated) < bound_in(out) - 0.02
    assert bound_in(command("certify --max-photons 4 --state coherent:1j", *files)[1]) < np.exp(-1)
    _, out, _ = command("certify --max-photons 4 --negative-at 0,-0.1", *files)
    assert out.startswith("Negative: W(0, -0.1)")

    for options, message in [
        ("--confidence 95", "--confidence must"),
        ("--confidence high", "0.99 or 99%"),
        ("--negative-at 0.5j", "0,0.5"),
        ("--negative-at 0,0 --state fock:1", "--expected"),
        ("--state thermal:1", "must be pure"),
        ("--efficiency 0.5", "plain quadratures"),
        ("--phases 0", "files of quadratures"),
        ("--shots-for 0.9", "experiment file"),
        ("--state fock:1 --interferometer balanced", "several cavities"),
    ]:
        status, _, error = command(f"certify {options}", *files)
        assert status == 1
        assert message in error


def test_a_table_of_quadratures_with_an_uncertain_efficiency(command):
    rng = np.random.default_rng(1)
    phases = np.arange(4000) % 4 * np.pi / 4
    values = rng.normal(np.sqrt(2 * 0.8) * 0.5 * np.sin(phases), 0.5**0.5)
    np.savetxt("lab.csv", np.c_[phases, values], delimiter=",", header="phase,value", comments="")
    assert "--state" in command("certify lab.csv")[2]
    status, out, _ = command("certify lab.csv --state coherent:0.5j --efficiency 80%,0.02")
    assert status == 0
    assert 0.85 < bound_in(out) < 1
    assert "its errors cost" in out


def test_a_boson_sampler_by_its_own_state_and_by_a_named_one(command):
    unitary = unitary_group.rvs(2, random_state=1)
    np.save("u.npy", unitary)
    joint = qd.Joint([qd.Heterodyne(qd.Coupling.ramp(0.4, 0.1, 8))] * 2)
    record = qd.run(joint, qd.interfere([qd.fock(1), qd.fock(0)], unitary), 10_000, seed=1)
    record.save("pair.npz")
    own = bound_in(command("certify pair.npz")[1])
    named = ("certify pair.npz --state", "fock:1 x fock:0", "--interferometer")
    assert 0.7 < own == bound_in(command(*named, "u.npy")[1])
    assert bound_in(command(*named, "balanced")[1]) < abs(unitary[:, 0].sum()) ** 2 / 2


@pytest.mark.parametrize("state", ["fock:1", "fock:1 x fock:0"])
def test_an_experiment_file_is_planned(command, state):
    Path("study.toml").write_text(
        f'state = "{state}"\n[protocol]\nkind = "heterodyne"\n'
        "[coupling]\nangle = 0.4\nstep = 0.1\nrounds = 8\n"
    )
    status, out, error = command("certify study.toml --shots-for 0.8 --max-photons 2")
    assert status == 0, error
    protocol = qd.Heterodyne(qd.Coupling.ramp(0.4, 0.1, 8))
    several = (qd.Joint([protocol] * 2), [qd.fock(1), qd.fock(0)])
    request = several if " x " in state else (protocol, qd.fock(1))
    assert out.startswith(f"{qd.shots_to_certify(*request, 0.8, max_photons=2):,} shots")

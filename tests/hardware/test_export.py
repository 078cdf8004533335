import json
import re

import numpy as np
import openqasm3
import pytest
from oracle import ignore_conditions, ks_limit
from qiskit import qasm3, qpy, transpile
from qiskit.circuit import ClassicalRegister, Gate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from samples import DATA

import qubitdyne_qiskit as qd

pytestmark = ignore_conditions
STATE = qd.coherent(0.5 - 0.6j)
RAMP, CONSTANT = qd.Coupling.ramp(0.25, 0.03, 12), qd.Coupling.constant(0.35, 13)


def load(path):
    if path.suffix == ".qasm":
        return qasm3.load(path)
    with path.open("rb") as file:
        return qpy.load(file)[0]


@pytest.mark.filterwarnings("ignore:(the circuit takes|a shot will suffer)")
@pytest.mark.parametrize(
    ("suffix", "target", "interaction"),
    [
        ("qasm", None, "partial_swap"),
        ("qpy", None, "partial_swap"),
        ("qasm", None, "conditional_displacement"),
        ("qasm", "qubits", "partial_swap"),
        ("qpy", "ecd", "conditional_displacement"),
    ],
)
def test_export_run_and_ingest(tmp_path, suffix, target, interaction):
    coupling = RAMP if interaction == "partial_swap" else CONSTANT
    protocols = [
        kind(coupling, 0.7, interaction=interaction) for kind in (qd.Homodyne, qd.Heterodyne)
    ]
    targets = {
        "qubits": GenericBackendV2(4, seed=1),
        "ecd": qd.device_target(qd.Device.preset("ecd"), 8),
    }
    qd.export(protocols, STATE, tmp_path, target=targets.get(target), cutoff=8)
    backend, shots = AerSimulator(), 1500
    circuits = [load(path) for path in sorted(tmp_path.glob(f"*.{suffix}"))]
    result = backend.run(
        transpile(circuits, backend, optimization_level=0), shots=shots, seed_simulator=1
    ).result()
    (tmp_path / "counts.json").write_text(json.dumps(result.get_counts()))
    homodyne, heterodyne = qd.ingest(tmp_path, tmp_path / "counts.json")
    laws = [qd.distribution(each, STATE, cutoff=8) for each in protocols]
    assert qd.ks_distance(homodyne.values, laws[0]) < ks_limit(shots)
    assert qd.ks_distance(heterodyne.values.real, laws[1].real) < ks_limit(shots)
    assert qd.ks_distance(heterodyne.values.imag, laws[1].imag) < ks_limit(shots)
    weights = np.loadtxt(tmp_path / "setting-1-weights.csv", delimiter=",", skiprows=1) @ [0, 1, 1j]
    np.testing.assert_allclose((1 - 2 * heterodyne.bits) @ weights, heterodyne.values, atol=1e-12)


@pytest.mark.parametrize(
    ("preset", "call"),
    [("flux", "partial_swap(0.35)"), ("sideband", "sideband(0.35)"), ("ecd", "ecd(0.35, 0.0)")],
)
def test_a_devices_program_names_its_operations(preset, call):
    device = qd.Device.preset(preset)
    circuit = qd.build_circuit(
        qd.Heterodyne(CONSTANT, interaction=device.interaction), STATE, cutoff=8
    )
    target = qd.device_target(device, 8)
    text = qd.to_qasm(circuit, target)
    openqasm3.parse(text)
    assert text.count(f"{call} $0, $1;") == 13 and "displacement(0.5, -0.6) $0;" in text
    assert "cx" not in text and "defcal" not in text

    pulsed = qd.to_qasm(circuit, target, pulses=True, loop=True, dt=1e-9)
    statements = openqasm3.parse(pulsed).statements
    defined = {
        s.name.name for s in statements if isinstance(s, openqasm3.ast.CalibrationDefinition)
    }
    whole = "trotter_swap" if preset == "ecd" else call.partition("(")[0]
    assert defined == {whole, "r", "displacement", "turn_frame"}
    # The drive's area is the displacement: α = −i∫ε dt, and a sample is the conjugate of ε.
    samples = re.search(r"waveform cavity_0 = \{(.*)\}", pulsed)[1].replace("im", "j").split(",")
    assert -2j * np.pi * 1e-3 * np.conj(sum(map(complex, samples))) == pytest.approx(
        0.5 - 0.6j, abs=1e-5
    )


@pytest.mark.parametrize("kind", [qd.Homodyne, qd.Heterodyne, qd.PhotonCounting])
def test_the_loop_unrolls_to_the_plain_program(kind):
    circuit = qd.build_circuit(kind(CONSTANT), STATE)
    compact = qd.to_qasm(circuit, loop=True)
    openqasm3.parse(compact)
    loop = re.search(r"for int k in \[0:(\d+)\] \{\n(.*?)\}\n", compact, re.S)
    unrolled = "".join(
        re.sub(
            r"record\[(.*?)\]", lambda m, k=k: f"record[{eval(m[1], {'k': k})}]", loop[2]
        ).replace("  ", "")
        for k in range(int(loop[1]) + 1)
    )
    assert compact.replace(loop[0], unrolled) == qd.to_qasm(circuit)
    with pytest.raises(ValueError, match="equal rounds"):
        qd.to_qasm(qd.build_circuit(kind(RAMP), STATE), loop=True)


def test_users_text_stays_text():
    circuit = qd.build_circuit(qd.Homodyne(RAMP), qd.State(STATE.factor, "x\nreset q;"))
    circuit.add_register(ClassicalRegister(1, "reset"))
    assert qasm3.loads(qd.to_qasm(circuit)).num_clbits == 13
    circuit.append(Gate("x $0; reset", 1, []), [0])
    with pytest.raises(ValueError, match="cannot name a gate"):
        qd.to_qasm(circuit, qd.device_target(qd.Device.preset("flux"), circuit.metadata["cutoff"]))


def test_a_stored_manifest_opens(tmp_path):
    (tmp_path / "setting-1.txt").write_text("001\n")
    with pytest.warns(qd.QubitdyneWarning, match="no results for setting-0"):
        (record,) = qd.ingest(DATA / "manifest-v1.json", tmp_path / "setting-1.txt")
    assert record.protocol == qd.Heterodyne(qd.Coupling([0.3, 0.4, 0.5]), 0.25)
    assert record.noise == qd.Noise(cavity_t1=5e-4) and record.bits.tolist() == [[1, 0, 0]]
    np.testing.assert_allclose(record.state.ket(), [0.6, 0.8j])

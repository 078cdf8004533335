import numpy as np
import pytest

import qubitdyne_qiskit as qd

pytestmark = pytest.mark.filterwarnings("ignore:the values will not follow")

COUPLING = qd.Coupling.constant(0.5, 14)
NOISE = qd.Noise(cavity_t1=100e-6, readout_error=0.01)
PAIR = qd.as_joint_state(np.array([0, 1, 1j, 0]) / np.sqrt(2), [2, 2])


@pytest.fixture(scope="module")
def record():
    joint = qd.Joint([qd.Heterodyne(COUPLING)] * 2, shared_ancilla=True)
    return qd.run(joint, PAIR, 4000, noise=NOISE, seed=1)


def test_compare_tells_the_right_state_from_a_wrong_phase(record):
    assert qd.compare(record, filter="unbiased", vacuum_variance=1).largest_deviation < 4
    wrong = qd.as_joint_state(np.array([0, 1, -1j, 0]) / np.sqrt(2), [2, 2])
    assert qd.compare(record, wrong).largest_deviation > 10
    unknown = qd.JointRecord.from_result(record.bits, record.protocol)
    assert "need the state" in repr(qd.compare(unknown))
    assert len(qd.plot.record(unknown).axes) == 10


def test_preview_gives_each_cavity_after_its_wait(record):
    first, second = seen = qd.preview(record.protocol, PAIR, noise=NOISE)
    assert second.photons[0] / first.photons[0] == pytest.approx(np.exp(-0.14), rel=1e-3)
    assert "first waits 14 µs" in repr(seen)


def test_each_pair_of_columns_is_drawn_the_right_way_round():
    joint = qd.Joint([qd.Homodyne(COUPLING), qd.PhotonCounting(COUPLING)])
    record = qd.run(joint, [qd.coherent(-0.7), qd.fock(2)], 500, seed=1)
    _, pair, _ = qd.plot.record(record).axes
    assert (pair.get_xlabel(), pair.get_ylabel()) == ("$J_{0}$", "$n_{1}$")
    mesh = pair.collections[0]
    corners = mesh.get_coordinates()
    centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    mean = np.tensordot(mesh.get_array().data, centres.data, 2) / 500
    assert np.allclose(mean, record.values.mean(axis=0), atol=0.05)
    assert np.allclose(pair.lines[0].get_xydata().mean(axis=0), mean, atol=0.1)
    with pytest.raises(TypeError, match=r"record.cavities\[k\]"):
        qd.plot.histogram(record)


def test_the_dip_of_two_photons_has_a_bar():
    state = qd.interfere([qd.fock(1)] * 2, np.array([[1, 1], [1, -1]]) / np.sqrt(2))
    joint = qd.Joint([qd.PhotonCounting(qd.Coupling.constant(0.7, 30))] * 2)
    ax = qd.plot.record(qd.run(joint, state, 400, seed=1)).axes[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0,2", "1,1", "2,0"]
    assert np.allclose([bar.get_height() for bar in ax.patches], [0.5, 0, 0.5], atol=0.1)


def test_many_columns_are_shown_as_correlations():
    record = qd.run(qd.Joint([qd.Heterodyne(COUPLING)] * 4), [qd.fock(0)] * 4, 100, seed=1)
    assert qd.plot.record(record).axes[0].images[0].get_array().shape == (8, 8)


def test_the_covariance_matrix_and_the_joint_state(record):
    measured = qd.covariance(record)
    assert np.array_equal(qd.plot.covariance(measured).images[0].get_array(), measured.matrix)
    ax = qd.plot.density_matrix(PAIR, "imag")
    assert ax.get_yticklabels()[1].get_text() == "⟨0,1|"
    assert ax.images[0].get_array()[1, 2] == pytest.approx(-0.5)
    fit = qd.reconstruct(record, cutoff=2)
    assert f"fidelity {fit.fidelity(PAIR):.4f}" in qd.plot.reconstruction(fit, PAIR).get_suptitle()
    for plot in (qd.plot.fit, qd.plot.wigner, qd.plot.by_round):
        with pytest.raises(TypeError, match="one cavity"):
            plot(fit)


def test_a_list_of_records_has_a_panel_each_on_one_scale(record):
    records = qd.run(qd.Homodyne(COUPLING).at_angles(5), qd.coherent(0.5j), 200, seed=1)
    axes = qd.plot.record(records).axes
    assert len(axes) == 5 and len({(ax.get_xlim(), ax.get_ylim()) for ax in axes}) == 1
    assert "θ = 0.628" in axes[1].get_title()
    with pytest.raises(TypeError, match="one by one"):
        qd.plot.record([record])

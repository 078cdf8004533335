import numpy as np
import pytest

import qubitdyne_qiskit as qd

COUPLING = qd.Coupling([0.3, 0.5])


def test_only_homodyne_cavities_take_the_angles():
    others = [qd.Heterodyne(COUPLING), qd.PhotonCounting(COUPLING)]
    joints = qd.Joint([qd.Homodyne(COUPLING, 0.2), *others], shared_ancilla=True).at_angles(3)
    assert joints == [
        qd.Joint([qd.Homodyne(COUPLING, 0.2 + np.pi * k / 3), *others], shared_ancilla=True)
        for k in range(3)
    ]
    with pytest.raises(ValueError, match="needs no more angles"):
        qd.Joint(others).at_angles(3)
    with pytest.raises(ValueError, match="10,000 combinations"):
        qd.Joint([qd.Homodyne(COUPLING)] * 4).at_angles(10)


def test_they_are_those_of_an_experiment_file():
    settings = {"coupling": {"angles": [0.3, 0.5]}, "protocol": {"angles": 3}}
    expected = qd.Experiment(state="fock:1 x fock:0", **settings).build_protocols()
    assert qd.Joint([qd.Homodyne(COUPLING)] * 2).at_angles(3) == expected

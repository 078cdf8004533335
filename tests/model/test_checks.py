from qubitdyne_qiskit.model.checks import one_of_each_kind


def test_the_warning_that_stands_for_its_kind_has_the_largest_figure():
    said = [f"cutoff loses {weight} of the weight" for weight in ("9e-05", "0.012", "0.0004")]
    said += [f"{photons} photons stay" for photons in (12, 9.5)]
    assert set(one_of_each_kind(said).values()) == {said[1], said[3]}

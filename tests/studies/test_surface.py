import numpy as np
import pytest

import torchcop as tc
from tests.engine.running import finished, launch

SMALL = ["+experiment=surface", "study.resolution=9", "+method_options.ce.n_jitters=50"]


def test_surface_is_the_likelihood_around_its_peak(tmp_path):
    run = finished(tmp_path, *SMALL, "methods=[dt,ce]")
    surface, y = run.tables["surface"], run.dataset(0)
    nodes = surface[["at_omega", "at_lam"]].to_numpy(copy=True)
    assert len(np.unique(nodes, axis=0)) == 81
    for label, method in {"dt": "dt", "ce": tc.CE(n_jitters=50)}.items():
        expected = tc.log_likelihood(run.model(), nodes, y, method).numpy()
        np.testing.assert_allclose(surface[f"log_likelihood_{label}"], expected, rtol=1e-8)
    relative = np.exp(surface.filter(like="log_likelihood").apply(lambda logs: logs - logs.max()))
    on_edge = ((nodes == nodes.min(axis=0)) | (nodes == nodes.max(axis=0))).any(axis=1)
    assert relative[on_edge].max(axis=None) < 0.05
    gap = (relative["log_likelihood_dt"] - relative["log_likelihood_ce"]).abs().max()
    assert run.results["max_difference"][0] == pytest.approx(gap)
    assert (tmp_path / "figures" / "surface.png").is_file()


def test_other_parameters_stay_at_their_true_values(tmp_path, no_figures):
    choice = ["model=ar1_negbin", "study.parameters=[k,rho]", "+study.limits.k=[2,10]"]
    run = finished(tmp_path, *SMALL, "methods=[dt]", *choice)
    surface = run.tables["surface"]
    assert list(surface["at_k"].unique()) == list(range(2, 11))
    row = surface.iloc[13]
    expected = tc.log_likelihood(run.model(), [row["at_rho"], 12, row["at_k"]], run.dataset(0))
    assert row["log_likelihood_dt"] == pytest.approx(float(expected))


def test_nodes_outside_a_methods_range_are_blank_and_counted(tmp_path, no_figures):
    run = finished(tmp_path, *SMALL, "methods=[dt,exact]", "+study.limits.omega=[-0.15,0.65]")
    surface = run.tables["surface"]
    assert (surface["log_likelihood_exact"].isna() == (surface["at_omega"] < 0)).all()
    assert list(run.results["n_undefined"]) == [0, 18]


@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("study.resolution=1", "study.resolution=1"),
        ("study.parameters=[omega,mu]", "omega, lam"),
        ("+study.limits.lam=[3,1]", "[low, high]"),
        ("+study.limits.omega=[0.5,1.2]", "omega = 1.2"),
    ],
)
def test_mistakes_are_named_before_any_work(override, named, tmp_path, capsys):
    assert launch(tmp_path, *SMALL, override) == 1
    assert named in capsys.readouterr().err
    assert not (tmp_path / "parts").exists()

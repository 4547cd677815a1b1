import krippendorff
import numpy as np
import pytest
from scipy import optimize, stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchcop as tc
from tests.engine.running import assert_same_table, finished

SMALL = ["+experiment=anova_poisson", "n_datasets=12", "+method_options.ce.n_jitters=50"]


@pytest.fixture(scope="module")
def anova(tmp_path_factory):
    return finished(tmp_path_factory.mktemp("anova"), *SMALL)


def test_ratio_equals_a_scipy_fit_of_the_regenerated_dataset(anova):
    def deviance(theta):
        return -2 * float(tc.log_likelihood(anova.model(), theta, y))

    y = anova.dataset(5)
    best = optimize.minimize(deviance, [0.7, 3], bounds=[(0, 0.99), (0.1, 20)])
    row = anova.tables["datasets"].query("method == 'dt' and dataset == 5").iloc[0]
    assert row["lr"] == pytest.approx(deviance([0.7, 3]) - best.fun, abs=1e-6)
    assert [row["estimate_omega"], row["estimate_lam"]] == pytest.approx(best.x, rel=1e-3)


def test_tables_summarise_the_file_of_datasets(anova):
    ratios = anova.tables["datasets"].pivot(index="dataset", columns="method", values="lr")
    assert list(anova.results["method"]) == ["dt", "ce", "exact"]
    for row in anova.results.itertuples():
        assert row.n_datasets == row.n_converged == 12
        assert row.mean_lr == pytest.approx(ratios[row.method].mean())
        assert row.ks_pvalue == pytest.approx(stats.kstest(ratios[row.method], "chi2", [2]).pvalue)
    assert len(anova.tables["agreement"]) == 3
    for row in anova.tables["agreement"].itertuples():
        values = ratios[[row.method_a, row.method_b]].to_numpy().T
        assert row.alpha == pytest.approx(krippendorff.alpha(values))
        assert row.alpha_lower < row.alpha < row.alpha_upper


def test_figures_and_optimiser_curves_are_written(anova):
    assert {path.name for path in (anova.path / "figures").iterdir()} == {"scatter.png", "qq.png"}
    events = EventAccumulator(str(anova.path / "tensorboard" / "omega=0.7,lam=3")).Reload()
    norms = [event.value for event in events.Scalars("optimiser/dt/gradient_norm_max")]
    assert norms[-1] < norms[0]
    assert events.Scalars("share_converged/ce")[-1].value == 1


def test_two_methods_in_small_parts_give_the_same_rows(anova, tmp_path, no_figures):
    split = finished(tmp_path, *SMALL, "methods=[dt,ce]", "save_every=7", "chunk_size=4")
    assert_same_table(split.results, anova.results[:2])
    assert_same_table(split.tables["agreement"], anova.tables["agreement"][:1])


def test_dt_is_rejected_for_small_counts_under_strong_dependence(tmp_path, no_figures):
    hard = ["+grid.omega=[0.9]", "+grid.lam=[1]", "n_datasets=300", "methods=[dt]"]
    run = finished(tmp_path, "+experiment=anova_poisson", *hard)
    assert run.results["ks_pvalue"].item() < 1e-10
    assert "agreement" not in run.tables


def test_failed_fits_are_counted_listed_and_printed(tmp_path, capsys, no_figures):
    sparse = ["model.theta.lam=0.02", "n_datasets=20", "methods=[dt]"]
    run = finished(tmp_path, "+experiment=anova_poisson", *sparse)
    row, datasets = run.results.iloc[0], run.tables["datasets"]
    converged = datasets["status"] == "converged"
    empty = np.array([not run.dataset(i).any() for i in range(20)])
    assert empty.any() and not converged[empty].any()
    assert row["n_boundary"] == (datasets["status"] == "boundary").sum()
    assert row["n_used"] == converged.sum()
    assert row["mean_lr"] == pytest.approx(datasets["lr"][converged].mean())
    assert "Fits that did not converge" in capsys.readouterr().out


def test_a_run_without_one_converged_fit_still_reports(tmp_path):
    run = finished(tmp_path, *SMALL, "model.theta.lam=1e-9", "n_datasets=2", "methods=[dt,exact]")
    assert run.results[["mean_lr", "ks_pvalue", "chi2_df"]].isna().all(axis=None)
    assert run.tables["agreement"]["alpha"].isna().all()

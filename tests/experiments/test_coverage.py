import pytest

from experiments import coverage
from experiments.runs import Runner
from torchcop import load_run


def test_prediction_follows_real_fits_of_other_datasets(tmp_path):
    runner = Runner(tmp_path, seed=0, device="cpu", fraction=0.1)
    table = coverage.compare(runner, "anova_poisson", "+grid.lam=[1]", "+grid.omega=[0.6,0.9]")
    error = (table["predicted_se"] ** 2 + table["real_se"] ** 2) ** 0.5
    assert (table["difference"].abs() < 4 * error).all()
    assert table["real"][1] < 0.8 < 0.9 < table["real"][0]
    predicted, real = (load_run(tmp_path / f"anova_poisson_{n}") for n in ("predicted", "real"))
    assert not predicted.dataset(0, omega=0.6).equal(real.dataset(0, omega=0.6))
    assert f"largest gap is {table['difference'].abs().max():.3f}" in coverage.write_up(table)
    drawn = coverage.draw(table).axes[0].containers[0].lines[0]
    assert list(drawn.get_ydata()) == pytest.approx(list(table["predicted"]))

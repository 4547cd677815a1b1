import pytest

from tests.engine.running import TOTALS, finished, register_totals


@pytest.fixture(scope="package", autouse=True)
def totals_study():
    with pytest.MonkeyPatch.context() as patch:
        register_totals(patch.setitem)
        yield


@pytest.fixture(scope="package")
def totals_run(tmp_path_factory):
    return finished(tmp_path_factory.mktemp("totals"), *TOTALS)


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes longer than a small run's arithmetic."""
    monkeypatch.setattr("torchcop.studies.kappa.KappaStudy.figures", lambda self, results: [])

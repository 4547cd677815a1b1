import pytest

from torchcop.studies import STUDIES


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes longer than a small run's arithmetic."""
    for path in STUDIES.values():
        monkeypatch.setattr(f"{path.replace(':', '.')}.figures", lambda self, results: [])

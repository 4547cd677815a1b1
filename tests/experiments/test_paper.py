import re

import pytest

from experiments.paper import __main__ as command
from experiments.paper import published
from torchcop import load_run


def test_report_compares_the_numbers_and_links_the_figures(tmp_path, monkeypatch):
    # Rendering, and enumerating 16 exact κ, have tests of their own and would double this one.
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *args, **options: None)
    monkeypatch.setattr("torchcop.studies.kappa.exact_kappa", lambda model, theta: 1.0)
    command.main(["--output", str(tmp_path), "--fraction", "0.002"])
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    figures = re.findall(r"\]\((.+\.png)\)", report)
    assert len(figures) == 6 and all((tmp_path / name).is_file() for name in figures)
    for row in load_run(tmp_path / "kappa").results.itertuples():
        paper = published.KAPPA[row.lam, row.omega]
        assert f"| {row.lam:g} | {row.omega:g} | {paper} | {row.kappa:.1f} ± " in report
    for row in load_run(tmp_path / "ar1_negbin").results[:2].itertuples():
        for name in ("chi2_df", "aic_chi2", "aic_gamma"):
            paper = re.escape(published.AR1_RATIOS[row.method][name])
            ours = re.search(rf"\| {paper} \| ([\d.]+) ± ", report)[1]
            assert float(ours) == pytest.approx(getattr(row, name), abs=0.05)


def test_a_failed_run_stops_the_report(tmp_path):
    with pytest.raises(SystemExit, match="1"):
        command.main(["--output", str(tmp_path), "--device", "abacus"])
    assert not (tmp_path / "report.md").exists()

"""No table or figure ranks an estimator on the samples that it survived."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from bmcov.study import (
    Study,
    kappa_table,
    load_results,
    plot_prial,
    plot_regret,
    prial_table,
    risk_table,
    run_study,
    scenario_grid,
    write_report,
)
from bmcov.study.cli import _overview

SCENARIOS = scenario_grid("sigma5", p=12, ratios=[2, 3])
BAD = sum(SCENARIOS[0].draw(0, r)[0, 0] > 0.5 for r in range(12))


def lucky(X):
    """Nearly the truth, or in some samples of the first scenario an indefinite matrix."""
    return np.diag([-1.0 if len(X) == 6 and X[0, 0] > 0.5 else 1.1, *np.ones(11)])


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "checkpoint.sqlite"
    estimators = ["bm_oracle", "bm_cv", "lw3", ("lucky", lucky)]
    study = Study(SCENARIOS, estimators, ["stein", "frobenius"], repetitions=12)
    with pytest.warns(RuntimeWarning, match=f"{BAD} failed for lucky"):
        run_study(study, path, n_jobs=1, progress=False)
    return load_results(path)


def with_a_failure(results, name):
    """The results, had the first fit of `name` in the first scenario raised an error."""
    key = SCENARIOS[0].key
    fits = results.fits[key][name]
    losses, status = fits.losses.copy(), fits.status.copy()
    losses[0], status[0] = np.nan, "failed"
    changed = results.fits[key] | {name: fits._replace(losses=losses, status=status)}
    return replace(results, fits=results.fits | {key: changed})


def crosses(ax):
    return [
        xy for line in ax.lines if line.get_marker() == "x" for xy in line.get_xydata().tolist()
    ]


def test_only_the_risk_with_failures_is_undefined(results):
    table = risk_table(results)
    [row] = table[table.risk.isna()].itertuples()
    assert (row.n, row.loss, row.estimator) == (6, "stein", "lucky") and np.isnan(
        row.standard_error
    )
    assert (row.repetitions, row.failed) == (12 - BAD, BAD) and table.failed.sum() == BAD > 0


def test_it_has_no_prial_as_estimator_or_as_baseline(results, tmp_path):
    write_report(results, tmp_path)
    for table in prial_table(results), pd.read_csv(tmp_path / "prial.csv"):
        hit = table.eval(
            "n == 6 and loss == 'stein' and (estimator == 'lucky' or baseline == 'lucky')"
        )
        assert hit.sum() == 4 and table.failed.tolist() == (BAD * hit).tolist()
        for column in "prial", "standard_error", "wins":
            assert table[column].isna().tolist() == hit.tolist()


def test_the_heatmap_crosses_that_cell_and_not_one_that_was_never_measured(results):
    table = prial_table(results, "lucky", "bm_cv").query("n == 6 or loss == 'stein'")
    panel = plot_prial(table, "bm_cv").axes[0]
    assert panel.collections[0].get_array().mask.tolist() == [[True, False], [False, True]]
    assert crosses(panel) == [[0, 0]]


def test_the_overview_gives_no_median_of_the_other_scenarios(results):
    _, names, stein, frobenius = (line.split() for line in _overview(results).splitlines())
    assert names[-1] == "lucky" and stein[-1] == "failed" and "failed" not in frobenius


@pytest.mark.parametrize("name", ["bm_cv", "bm_oracle"])
def test_regret_is_undefined_if_the_rule_or_the_oracle_failed(results, name):
    table = kappa_table(with_a_failure(results, name))
    hit = (table.n == 6) & table.estimator.isin(["bm_cv", name])
    assert table.regret.isna().tolist() == hit.tolist() and table.failed.tolist() == hit.tolist()
    ax = plot_regret(table).axes[0]
    assert len(crosses(ax)) == 2 and not any(line.get_marker() == "|" for line in ax.lines)


def test_a_loss_that_does_not_apply_is_no_failure(results):
    for table in risk_table, prial_table:
        assert "lw3" not in set(table(with_a_failure(results, "lw3")).estimator)

"""Habits from R and from the other models get the remedy that works."""

import pytest
from samples import cohort, fit

from plogit_sm import TargetTrial, datasets


def test_a_trial_says_where_its_event_goes():
    with pytest.raises(TypeError, match="'status'. In a trial, the event goes on the left"):
        TargetTrial.from_formula("days ~ 1", datasets.load_heart(), status="death")


@pytest.mark.parametrize(("in_r", "here"), [("factor", "C"), ("ns", "rcs")])
def test_a_function_of_r_names_its_counterpart(in_r, here):
    data = cohort().assign(site=lambda d: d["site"] % 5)
    with pytest.raises(ValueError, match=rf"Use {here}\(\) in its place"):
        fit(data, f"t ~ a + {in_r}(site)")
    assert fit(data, f"t ~ a + {here}(site)").converged

"""The last iterate's intervals for multipliers."""

import numpy as np

import streaminfer as si
from tests.sqp.problems import BYRDSPHR


def test_an_unlucky_last_iterate_has_an_interval_that_allows_for_it():
    """The last samples push the dual iterate three of its standard errors out, and hardly move the mean."""
    samples = BYRDSPHR.noise(1e-4, 1000, np.random.default_rng(0))
    model = BYRDSPHR.model(si.methods.StoSQP(2, 0.6, output="last"))
    model.learn_many(samples)
    usual = model.snapshot().constraints[0]
    gap = usual.multiplier - BYRDSPHR.multipliers[0]
    # The first multiplier follows the gradient's first entry, by a step of about 0.03 a sample.
    push = (3 * usual.std_error - gap) / (1 - 0.97**10)
    model.learn_many([(np.array([-2 * push, 0.0, 0.0]), np.zeros((3, 3)))] * 10)
    row = model.snapshot().constraints[0]
    assert row.multiplier - BYRDSPHR.multipliers[0] > 2.4 * usual.std_error
    assert row.lower < BYRDSPHR.multipliers[0] < row.upper
    assert row.std_error < 2.5 * usual.std_error

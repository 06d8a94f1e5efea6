"""Autocorrelation within groups and in residuals, and the factor for subjects who differ."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import pymc_block as pb
from pymc_block.model.kinds import Options
from pymc_block.workflow.problem import read_data, warn_of_findings
from tests.tables.helpers import dense_rho, warned

CODES = np.arange(16) // 4
SUBJECT = np.arange(6000) // 100
DIAGNOSIS = np.where(SUBJECT % 2, "patient", "control")


def said(data, center=True, **known):
    table, options = read_data(data, Options(center=center), **known)
    return warned(warn_of_findings, table, pb.Partition(CODES), options, signs=False)[1]


def rows(rng, T, phi=0.0, rho=0.4):
    x = np.sqrt(rho) * rng.normal(size=(T, 4))[:, CODES]
    x += np.sqrt(1 - rho) * rng.normal(size=(T, 16))
    return lfilter([np.sqrt(1 - phi**2)], [1, -phi], x, axis=0)


def scans(rng, spread):
    """Autocorrelated rows of 60 subjects, each with its own correlation within each block."""
    rho = 0.4 + spread * rng.uniform(-1, 1, (60, 4))
    return rows(rng, 6000, 0.6, rho[SUBJECT][:, CODES])


def factor_in(message):
    return float(re.search(r"factor of about (\S+);", message)[1])


@pytest.mark.parametrize("size", [2, 3, 4])
def test_independent_rows_in_small_groups_are_not_autocorrelated(size, rng):
    group = np.arange(360) // size
    x = rows(rng, 360)
    assert not said(x, by=group, center=False)
    x += rng.normal(size=(360, 16))[group]
    assert not said(x, by=group)
    assert not said(np.where(rng.random(x.shape) < 0.1, np.nan, x), by=group)
    assert not said(x, by=group, covariates=rng.normal(size=360))
    assert not said(x, covariates=pd.Categorical(group))


@pytest.mark.parametrize("phi", [-0.6, 0.7])
def test_autocorrelation_of_either_sign_still_shows_in_residuals(phi, rng):
    x, group = rows(rng, 1000, phi), np.arange(1000) // 25
    for known in ({"by": group}, {"covariates": pd.Categorical(group)}):
        (message,) = said(x, **known)
        lag_one = float(re.search(r"autocorrelation is (\S+),", message)[1])
        assert lag_one == pytest.approx(phi, abs=0.1)


@pytest.mark.parametrize("spread", [0, 0.35])
def test_the_factor_is_that_of_shuffling_subjects_in_place_of_rows(spread, rng):
    x = scans(rng, spread)

    def sd(units):
        halves = (rng.permutation(units[-1] + 1)[units] % 2 == 0 for _ in range(150))
        return np.std([np.diag(dense_rho(x[a], CODES) - dense_rho(x[~a], CODES)) for a in halves])

    (message,) = said(x, by=DIAGNOSIS)
    assert factor_in(message) == pytest.approx(sd(SUBJECT) / sd(np.arange(6000)), rel=0.25)
    assert "add the subjects as a second column of by" in message
    assert ("thin the rows" in message) == (spread == 0)


def test_with_subjects_as_inner_groups_a_contrast_is_left_as_it_is(rng):
    by = pd.DataFrame({"diagnosis": DIAGNOSIS, "subject": SUBJECT})
    (message,) = said(scans(rng, 0.35), by=by)
    assert "('control', 'patient')" in message and "widen" not in message
    assert factor_in(message) == pytest.approx(np.sqrt((1 + 0.6**2) / (1 - 0.6**2)), abs=0.1)

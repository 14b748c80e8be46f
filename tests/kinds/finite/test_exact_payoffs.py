"""Exact payoffs keep their differences, or a warning names two that do not."""

import warnings
from decimal import Decimal
from fractions import Fraction

import jax
import numpy as np
import pytest

import eqgames as eqg

BIG = 7 * 10**17


def choice(low, high, **inner):
    moves = {"low": eqg.Terminal([low]), "high": eqg.Terminal([high])}
    return eqg.ExtensiveFormGame(eqg.Decision(0, "only", moves, **inner))


GAMES = {
    "lists": lambda low, high: eqg.NormalFormGame([[low, high]]),
    "array": lambda low, high: eqg.NormalFormGame(np.array([[low, high]])),
    "among floats": lambda low, high: eqg.NormalFormGame([[low, high, -np.inf]]),
    "zero-sum": lambda low, high: eqg.NormalFormGame.zero_sum([[low], [high]]),
    "polymatrix": lambda low, high: eqg.PolymatrixGame(
        {(0, 1): [[low], [high]], (1, 0): [[0.5, 1]]}
    ),
    "tree": choice,
}


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("kind", GAMES)
@pytest.mark.parametrize(
    "pair",
    [
        (BIG, BIG + 3),
        (BIG, BIG + 200),
        (np.uint64(2**63), np.uint64(2**63 + 1)),
        (-(10**30), 1 - 10**30),
        (Fraction(10**16), 10**16 + Fraction(1, 3)),
        (Decimal(BIG), Decimal(BIG + 1)),
    ],
)
def test_a_lost_difference_is_named_once(kind, pair, x64):
    with jax.enable_x64(x64), pytest.warns(UserWarning, match=f"{pair[0]} and {pair[1]}") as seen:
        GAMES[kind](*pair)
    assert len(seen) == 1


def test_a_sum_along_a_path_may_lose_it():
    with pytest.warns(UserWarning, match=f"{BIG} and {BIG + 3}"):
        choice(0, 3, payoffs=[BIG])


@pytest.mark.parametrize("kind", GAMES)
def test_what_floats_can_hold_is_not_warned_of(kind):
    with warnings.catch_warnings(action="error"):
        for pair in [(2**53 - 2, 2**53 - 1), (1 - BIG, 3), (Fraction(1, 3), 0.5), (1e18, 2e18)]:
            GAMES[kind](*pair)

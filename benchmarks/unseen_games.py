"""Ten more games with jumps, at other scales. The solver was not tuned on any of them."""

import jax.numpy as jnp

from eqgames import Box, ContinuousGame


def wins(a, b):
    return (a > b) + 0.5 * (a == b)


def symmetric(payoff, space):
    return lambda: ContinuousGame(lambda a: (payoff(*a), payoff(*a[::-1])), [space] * 2)


def pair(payoff, *spaces):
    return lambda: ContinuousGame(lambda a: payoff(*a), spaces)


def silent_duel(s, t):
    x, y = s / 60, t / 60
    return jnp.where(x < y, x - (1 - x) * y, jnp.where(x > y, -y + (1 - y) * x, 0))


def edgeworth(p, q):
    demand = 100 - p
    first, second = jnp.minimum(demand, 45), jnp.clip(demand - 45, 0, 45)
    return p * (wins(q, p) * first + wins(p, q) * second)


def capped_contest(a, b):
    return 1e6 * wins(a, b) - a


def reserve(a, b):
    return 40 * (a >= 10) * wins(a, b) - a


def patent_race(s, t):
    return 900 * wins(t, s) - 8 * (12 - s) ** 2, 700 * wins(s, t) - 10 * (12 - t) ** 2


def inspection(theft, patrol):
    caught = jnp.abs(theft - patrol) < 3
    return jnp.where(caught, -50.0, 20.0), jnp.where(caught, 5.0, -2.0)


def lots(p, q):
    return 1e-3 * p * (2 + 6 * wins(q, p)) * jnp.floor(12 - p / 50)


def first_price(a, b):
    winner = jnp.argmax(jnp.stack([a, b]))
    return (winner == 0) * (8e-4 - a), (winner == 1) * (5e-4 - b)


def election(x, y):
    middle = ((x + y) / 2 + 50) / 100
    left = middle**2  # The voters' CDF.
    return wins(y, x) * left + wins(x, y) * (1 - left)


UNSEEN = {
    "silent duel": symmetric(silent_duel, Box(0, 60)),
    "war of attrition": symmetric(lambda s, t: 30 * wins(s, t) - jnp.minimum(s, t), Box(0, 200)),
    "prices with capacities": symmetric(edgeworth, Box(0, 100)),
    "contest with a cap": symmetric(capped_contest, Box(0, 7e5)),
    "all-pay with a reserve": symmetric(reserve, Box(0, 50)),
    "patent race": pair(patent_race, Box(0, 12), Box(0, 12)),
    "patrol": pair(inspection, Box(0, 24), Box(2, 22)),
    "prices for whole lots": symmetric(lots, Box(0, 550)),
    "first price, by argmax": pair(first_price, Box(0, 1e-3), Box(0, 1e-3)),
    "election with skewed voters": symmetric(election, Box(-50, 50)),
}

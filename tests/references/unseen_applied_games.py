"""Held-out applied models, each with a pure equilibrium, for the scorer of `applied_games`."""

import functools

import numpy as np

from tests.references import applied_games
from tests.references.applied_games import Model, _rest, _shape


def donors(rng, unit):
    """Households with CES utility split their wealth between themselves and some public goods.

    Coordinate 0 is private consumption. The poor give nothing, and few give to every good.
    """
    households, goods = _shape(rng, 7, 4)
    size = min(goods + 1, 30 // households)
    wealth = (unit * np.exp(rng.normal(0.5, 0.7, households))).astype(np.float32).astype(float)
    grants, public = unit * rng.uniform(0.05, 0.4, size), np.minimum(np.arange(size), 1.0)
    tastes = np.where(public, rng.uniform(0.3, 1.5, (households, size)), 1)
    tastes /= tastes.sum(1, keepdims=True)
    powers = rng.choice([-2.0, -1.0, -0.5, 0.3, 0.5], households).tolist()

    def given(i, budgets):
        return grants + public * _rest(i, budgets)

    def utilities(budgets, xp):
        enjoyed = [(x + given(i, budgets)) / unit for i, x in enumerate(budgets)]
        return [(tastes[i] * enjoyed[i] ** r).sum(-1) ** (1 / r) for i, r in enumerate(powers)]

    def reply(i, budgets):
        floors, shares = given(i, budgets), tastes[i] ** (1 / (1 - powers[i]))
        order = np.argsort(floors / shares)
        level = ((wealth[i] + floors[order].cumsum()) / shares[order].cumsum()).min()
        return np.maximum(level * shares - floors, 0)

    return Model(utilities, [np.full(size, total) for total in wealth], 1.0, "simplex", reply)


def radios(rng, unit):
    """Links that interfere set their power on each channel, for the most bits per joule.

    A payoff is a ratio of two sums, and pseudoconcave. Channels in a deep fade stay silent.
    """
    links, channels = shape = _shape(rng, 6, 8)
    gains = 10 ** rng.uniform(0.3, 1.5, (links, 1)) * (0.02 + rng.exponential(size=shape))
    leaks = rng.uniform(0.3, 3) / links * rng.exponential(size=(links, *shape))
    circuits, losses = rng.uniform(1, 3, links) * channels**0.5, rng.uniform(1, 2.5, links)

    def quality(i, levels):
        return gains[i] / (1 + _rest(i, [leaks[i, j] * x for j, x in enumerate(levels)]))

    def efficiency(i, x, clarity, xp):
        return xp.log1p(clarity * x).sum(-1) / (circuits[i] + losses[i] * x.sum(-1))

    def efficiencies(powers, xp):
        levels = [xp.minimum(p, 1e20 * unit) / unit for p in powers]  # No overflow in float32.
        return [efficiency(i, x, quality(i, levels), xp) for i, x in enumerate(levels)]

    def reply(i, powers):
        clarity = quality(i, [p / unit for p in powers])
        x = 1 / clarity
        for _ in range(60):  # Dinkelbach's iteration, each step a water-filling.
            x = np.maximum(1 / (losses[i] * efficiency(i, x, clarity, np)) - 1 / clarity, 0)
        return unit * x

    highs = [np.full(channels, 20 * unit * circuit) for circuit in circuits]
    return Model(efficiencies, highs, 0.7, reply=reply, starts=lambda i: [highs[i] / 100])


def hotels(rng, unit):
    """Hotels price each season under constant-elasticity demand, with only so many rooms.

    Selling out is a kink. A levy on every room priced above a threshold is a jump, at which some
    prices bunch. Best replies rise with the rivals' prices, so a pure equilibrium exists.
    """
    firms, seasons = shape = _shape(rng, 6, 4)
    costs, elasticity = unit * rng.uniform(0.4, 0.8, shape), rng.uniform(1.8, 3.5, (firms, 1))
    crowds = rng.uniform(1, 3, seasons) * rng.uniform(0.7, 1.4, shape)
    rooms, rivalry = rng.uniform(0.5, 2, (firms, 1)), rng.uniform(0.3, 1)
    threshold = (unit * rng.uniform(0.9, 1.4, seasons)).astype(np.float32).astype(float)
    levy = unit * rng.uniform(0.05, 0.2)

    def relative(p, xp):
        return xp.maximum(p / unit, 0.01)  # Far below cost, demand stops growing.

    def market(i, prices, xp):
        bargains = _rest(i, [1 / relative(p, xp) for p in prices]) / (firms - 1)
        return crowds[i] / (0.5 + bargains) ** rivalry

    def takings(i, p, size, xp):
        guests = xp.minimum(size * relative(p, xp) ** -elasticity[i], rooms[i])
        return (p - costs[i] - levy * (p > threshold)) * guests

    def profits(prices, xp):
        return [takings(i, p, market(i, prices, xp), xp).sum(-1) for i, p in enumerate(prices)]

    def peaks(i, size):
        markup = elasticity[i] / (elasticity[i] - 1)
        sold_out = unit * (size / rooms[i]) ** (1 / elasticity[i])
        return np.array([threshold, sold_out, markup * costs[i], markup * (costs[i] + levy)])

    def reply(i, prices):
        size = market(i, prices, np)
        options = peaks(i, size)
        return options[takings(i, options, size, np).argmax(0), np.arange(seasons)]

    highs = [2 * peaks(i, 2 * crowds[i]).max(0) for i in range(firms)]
    return Model(profits, highs, 0.5 * unit, reply=reply)


FAMILIES = {family.__name__: family for family in (donors, radios, hotels)}
draw = functools.partial(applied_games.draw, families=FAMILIES)

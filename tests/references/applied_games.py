"""Seeded applied models in arbitrary units, and a NumPy scorer that shares nothing with `solve`.

A family is a function `(rng, unit) -> Model`, where `unit` is the size of an action. Another module
adds families with `draw = functools.partial(applied_games.draw, families=FAMILIES)`.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from scipy import optimize
from scipy.stats import qmc

import eqgames as eqg

WIDENING = {"tight": 1.0, "wide": 1e6, "open": np.inf}
NOTHING = 1e-3  # A player who earns under this share of a typical payoff earns about nothing.


@dataclass
class Model:
    """A game as formulas. Player i's action has the shape `(..., len(highs[i]))`."""

    payoff: Callable
    """`payoff(actions, xp)`, a number for each player. It broadcasts over the leading axes."""
    highs: list
    """Each player's tight upper bounds. The lower ones are 0, or `-highs` in a plain game."""
    typical: float
    """The size of `payoff` for a player who does well."""
    space: str = "box"
    """One of "box", "binding" (never widened), "simplex" (`highs` are its total), "plain"."""
    reply: Callable | None = None
    """`reply(i, actions)`, a best reply to a pure profile in closed form."""
    constraints: Callable | None = None
    """`constraints(actions, xp)` gives `(uses, limits)`, for one joint action."""
    starts: Callable | None = None
    """`starts(i)`, where to climb from if a payoff is not a sum over the player's coordinates."""
    draws: int = 2048
    """The most joint actions of the rivals over which a mixed profile is scored."""


def _rest(i, amounts):
    return sum(amount for j, amount in enumerate(amounts) if j != i)


def _shape(rng, players, coordinates):
    """How many players, and coordinates each: at most 30 in all, and mostly far fewer."""
    n = int(rng.integers(2, players + 1))
    return n, int(np.exp(rng.uniform(0, np.log(min(coordinates, 30 // n) + 1))))


def logit(rng, unit):
    """Firms price their products to consumers who differ in taste and in thrift."""
    firms, most = _shape(rng, 5, 9)
    types = rng.integers(20, 51)
    thrift = np.exp(rng.uniform(0.1, 0.35) * rng.normal(size=(types, 1))) / unit
    liking = 1 + rng.uniform(0.1, 0.4) * rng.normal(size=(types, 1))
    sizes = [rng.uniform(1, 3, rng.integers((most + 1) // 2, most + 2)) for _ in range(firms)]
    sizes = [size[: 30 // firms] for size in sizes]
    costs = [unit * size * rng.uniform(0.7, 1.3, len(size)) for size in sizes]
    tastes = [liking * size + rng.normal(0.5, 0.7, len(size)) for size in sizes]

    def profits(prices, xp):
        appeals = [xp.exp(tastes[i] - thrift * p[..., None, :]) for i, p in enumerate(prices)]
        total = 1 + sum(appeal.sum(-1, keepdims=True) for appeal in appeals)
        shares = [(appeal / total).mean(-2) for appeal in appeals]
        return [((p - costs[i]) * shares[i]).sum(-1) for i, p in enumerate(prices)]

    highs = [cost + 8 / thrift.min() for cost in costs]

    def starts(i):
        return [costs[i] + markup / thrift.min() for markup in (0.5, 2, 4)]

    return Model(profits, highs, 0.3 * unit, starts=starts, draws=64)


def _quantities(unit, choke, costs, fixed=None):
    slope = 1 / unit

    def profits(outputs, xp):
        price = xp.maximum(choke - slope * sum(outputs), 0)
        margins = [(price - cost) * q for q, cost in zip(outputs, costs, strict=True)]
        if fixed is not None:
            margins = [m - f * (q > 0) for m, f, q in zip(margins, fixed, outputs, strict=True)]
        return [margin.sum(-1) for margin in margins]

    def reply(i, outputs):
        q = np.maximum(choke - costs[i] - slope * _rest(i, outputs), 0) / (2 * slope)
        return q if fixed is None else q * (slope * q**2 > fixed[i])

    return Model(profits, [choke / slope] * len(costs), 0.3 * unit, reply=reply)


def cournot(rng, unit):
    """Firms sell in one or more markets, at prices floored at 0. The dearest are priced out."""
    firms, markets = _shape(rng, 10, 4)
    choke = rng.uniform(2, 4, markets)
    return _quantities(unit, choke, choke * rng.uniform(0.05, 0.8, (firms, markets)))


def entry(rng, unit):
    """Cournot, where a firm pays a fixed cost in each market that it serves."""
    shape = _shape(rng, 6, 3)
    choke = rng.uniform(2, 4, shape[1])
    fixed = unit * choke**2 * rng.uniform(0.01, 0.07, shape)
    return _quantities(unit, choke, choke * rng.uniform(0.05, 0.3, shape), fixed)


def tullock(rng, unit):
    """Contestants differ in their prizes, their skill and their returns to effort."""
    shape = _shape(rng, 8, 3)
    prizes, skills = 4 * unit * rng.uniform(0.5, 2, shape), rng.uniform(0.6, 1.6, shape[0])
    powers = rng.choice([0.3, 0.5, 0.8, 1.0], rng.choice([1, shape[0]])) * np.ones(shape[0])

    def gains(efforts, xp, powers=powers):
        pulls = [skills[i] * (x / unit) ** float(powers[i]) for i, x in enumerate(efforts)]
        total = sum(pulls)
        divisor = xp.where(total > 0, total, 1)
        chances = [xp.where(total > 0, pull / divisor, 1 / len(pulls)) for pull in pulls]
        return [(prizes[i] * chances[i] - x).sum(-1) for i, x in enumerate(efforts)]

    return Model(gains, list(prizes), unit)


def advertising(rng, unit):
    """Sales are S-shaped in spending, so nothing is a local best and the real hill is far off."""
    shape = _shape(rng, 4, 4)
    halfway = unit * rng.uniform(0.7, 1.5, shape)
    revenues, clutter = halfway * rng.uniform(2.5, 6, shape), rng.uniform(0.02, 0.3) / shape[0]
    power = int(rng.integers(2, 4))

    def profits(budgets, xp, power=power):
        voices = [(x / half) ** power for x, half in zip(budgets, halfway, strict=True)]
        reach = [v / (1 + v + clutter * _rest(i, voices)) for i, v in enumerate(voices)]
        return [(revenues[i] * reach[i] - x).sum(-1) for i, x in enumerate(budgets)]

    return Model(profits, list(revenues), unit)


def routing(rng, unit):
    """Carriers split their freight over routes that share roads with BPR delays."""
    carriers, routes = _shape(rng, 5, 7)
    routes = min(routes + 1, 30 // carriers)
    uses = np.hstack([np.eye(routes), rng.random((routes, rng.integers(0, 4))) < 0.5])
    demands = unit * rng.uniform(0.5, 2, carriers)
    free_flow = rng.uniform(0.5, 2, uses.shape[1])
    capacity = demands.sum() * uses.mean(0).clip(1 / routes) * rng.uniform(0.5, 1.3, len(free_flow))
    tolls = rng.uniform(0, 0.3, (carriers, routes))

    def savings(flows, xp, alpha=0.15, beta=4):
        delays = (free_flow * (1 + alpha * (sum(flows) @ uses / capacity) ** beta)) @ uses.T
        return [-(x * (delays + toll)).sum(-1) for x, toll in zip(flows, tolls, strict=True)]

    return Model(savings, [np.full(routes, total) for total in demands], 2 * unit, "simplex")


def auction(rng, unit):
    """Each good is shared in proportion to the bids, of which the seller places a small one."""
    shape = _shape(rng, 6, 8)
    values = 4 * unit * rng.uniform(0.5, 2, shape[1]) * rng.uniform(0.4, 1.6, shape)
    reserve, interest = unit * 10 ** rng.uniform(-4, -1), rng.uniform(1, 1.3, shape[0])

    def surpluses(bids, xp):
        total = reserve + sum(bids)
        return [(values[i] * (b / total) - interest[i] * b).sum(-1) for i, b in enumerate(bids)]

    def reply(i, bids):
        rivals = reserve + _rest(i, bids)
        return np.maximum(np.sqrt(values[i] * rivals / interest[i]) - rivals, 0)

    return Model(surpluses, list(values), unit, reply=reply)


def projects(rng, unit):
    """Each project has increasing returns, so is best dropped or funded in full."""
    shape = _shape(rng, 3, 15)
    worth, costs = unit * rng.uniform(0.8, 1.5, shape), rng.uniform(0.5, 1.3, shape)
    crowding, power = rng.uniform(0.02, 0.25), int(rng.integers(2, 4))

    def returns(i, x, funds):
        return worth[i] * (x / unit) ** power - x * (costs[i] + crowding * _rest(i, funds) / unit)

    def profits(funds, xp):
        return [returns(i, x, funds).sum(-1) for i, x in enumerate(funds)]

    def reply(i, funds):
        return unit * (returns(i, unit, funds) > 0)

    return Model(profits, list(np.full(shape, unit)), 0.3 * unit, "binding", reply)


def capacity(rng, unit):
    """Generators sell over lines of limited capacity, under one cap on their emissions."""
    firms, markets = shape = _shape(rng, 6, 5)
    choke, slope = rng.uniform(2, 4, markets), 1 / unit
    costs, dirt = choke * rng.uniform(0.1, 0.4, shape), rng.uniform(0.5, 1.5, firms)
    lines = unit * choke * rng.uniform(0.25, 0.7, markets)
    cap = lines.sum() * rng.uniform(0.6, 1.2)

    def profits(sales, xp):
        price = choke - slope * sum(sales)
        return [((price - cost) * q).sum(-1) for q, cost in zip(sales, costs, strict=True)]

    def constraints(sales, xp):
        emissions = sum(rate * q.sum() for q, rate in zip(sales, dirt, strict=True))
        return xp.append(sum(sales), emissions), np.append(lines, cap)

    def reply(i, sales):
        rivals = _rest(i, sales)
        room = np.maximum(lines - rivals, 0)
        allowed = max(cap - _rest(i, dirt * np.sum(sales, axis=1)), 0) / dirt[i]

        def at(tax):
            return np.clip((choke - costs[i] - tax - slope * rivals) / (2 * slope), 0, room)

        if at(0).sum() <= allowed:
            return at(0)
        return at(optimize.brentq(lambda tax: at(tax).sum() - allowed, 0, choke.max(), xtol=1e-15))

    return Model(profits, [choke / slope] * firms, 0.3 * unit, "box", reply, constraints)


def hills(rng, unit):
    """Firms place a design near a small market or a larger, distant one. Designs are unbounded."""
    firms, features = shape = _shape(rng, 4, 4)
    near, far = unit * rng.normal(0, 0.3, shape), rng.normal(size=shape)
    far *= unit * rng.uniform(4, 8, (firms, 1)) / np.linalg.norm(far, axis=1, keepdims=True)
    heights, spillover = rng.uniform(2, 4, firms), rng.uniform(-0.01, 0.01) / firms

    def square(x):
        return ((x / unit) ** 2).sum(-1)

    def profits(designs, xp, upkeep=0.01):
        return [
            1 / (1 + square(x - near[i]))
            + heights[i] / (1 + square(x - far[i]))
            - upkeep * square(x)
            + spillover * (x / unit * (_rest(i, designs) / unit)).sum(-1)
            for i, x in enumerate(designs)
        ]

    highs = [np.full(features, 10 * unit)] * firms
    return Model(profits, highs, 1.0, "plain", starts=lambda i: [near[i], far[i]])


FAMILIES = {
    family.__name__: family
    for family in (
        *(logit, cournot, entry, tullock, advertising),
        *(routing, auction, projects, capacity, hills),
    )
}


def draw(name, seed, families=FAMILIES):
    """A `Case`. The box, the strategy and whether payoff units differ take turns with the seed."""
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    unit = float(np.float32(10 ** rng.uniform(-6, 9)))  # A bound that binds is exact in float32.
    model = families[name](rng, unit)
    players = len(model.highs)
    money = 10 ** rng.uniform(-6, 9, players if seed // 3 % 3 == 0 else 1) * np.ones(players)
    box = model.space if model.space in ("binding", "simplex") else list(WIDENING)[seed % 3]
    return Case(model, unit, money, box, "point" if seed % 2 else None)


def _levels(count, dimensions):
    """A fixed sample of the unit cube, with each axis stratified. `count` is a power of 2."""
    return qmc.Sobol(dimensions, seed=0).random(count)


class Case:
    """A model in given units, as a game and with its scorer. Scores are in the game's units."""

    def __init__(self, model, unit, money, box, strategy):
        self.model, self.unit, self.money, self.box = model, unit, money, box
        self.strategy, self.players = strategy, range(len(model.highs))
        self.rates = money / model.typical
        self.is_plain, self.is_simplex = model.space == "plain", model.space == "simplex"
        self.low = -np.inf if self.is_plain else 0.0
        widening = np.inf if self.is_plain else WIDENING.get(box, 1.0)
        self.highs = [high * widening for high in model.highs]
        self.game = self._game()
        payoffs = " to ".join(f"{size:.0e}" for size in np.unique([money.min(), money.max()]))
        self.label = (
            f"{len(money)} players, {sum(map(len, model.highs))} coordinates, actions {unit:.0e}, "
            f"payoffs {payoffs}, {box}, {'arrays' if self.is_plain else strategy or 'default'}"
        )

    def _game(self):
        model, rates = self.model, self.rates.tolist()

        def payoff(actions):
            values = model.payoff([jnp.atleast_1d(action) for action in actions], jnp)
            return tuple(rate * value for rate, value in zip(rates, values, strict=True))

        def constraints(actions):
            uses, limits = model.constraints([jnp.atleast_1d(action) for action in actions], jnp)
            return uses - limits

        def init(key):
            spread = 1.0 if self.box == "open" else self.unit * WIDENING[self.box]
            keys = jr.split(key, len(rates))
            return tuple(spread * jr.normal(keys[i], self.highs[i].shape) for i in self.players)

        if self.is_plain:
            return eqg.Game(lambda profile: jnp.stack(payoff(profile)), init)
        if self.is_simplex:
            spaces = [eqg.Simplex(len(high), total=high[0]) for high in self.highs]
        else:
            spaces = [eqg.Box(0, high.squeeze()) for high in self.highs]
        options = {"strategy": self.strategy} if self.strategy else {}
        options |= {"constraints": constraints} if model.constraints else {}
        return eqg.ContinuousGame(payoff, spaces, **options)

    def earnings(self, profile):
        """Each player's expected payoff."""
        atoms = [self._atoms(i, profile[i]) for i in self.players]
        means = [
            atoms[i][1] @ self._value(i, *self._rivals(i, atoms))(atoms[i][0]) for i in self.players
        ]
        return self.money * means

    def scales(self, profile):
        """What a regret is a share of: own earnings, or a typical payoff if they are about 0."""
        earnings = np.abs(self.earnings(profile))
        return np.where(earnings > NOTHING * self.money, earnings, self.money)

    def regrets(self, profile, closed_forms=True):
        """What each player could gain: infinite if an action is not finite or not in its space.

        A breach of a shared constraint by some share of its limit is a regret of at least that
        share of `scales`.
        """
        atoms = [self._atoms(i, profile[i]) for i in self.players]
        if not all(np.isfinite(part).all() for pair in atoms for part in pair):
            return np.full(len(atoms), np.inf)
        gains = [self._best(i, atoms, closed_forms)[1] for i in self.players]
        breach = 0.0
        if self.model.constraints:
            uses, limits = self.model.constraints([points[0] for points, _ in atoms], np)
            breach = max((uses / limits).max() - 1, 0)
        return np.maximum(self.money * gains, breach and breach * self.scales(profile))

    def reference(self):
        """A verified pure equilibrium from best replies in turn, or None if none was found."""
        rng = np.random.default_rng(0)
        for step in 1.0, 0.5, 0.2:
            actions = [0.05 * high * rng.uniform(0.5, 1, len(high)) for high in self.model.highs]
            atoms = [(self._project(i, x[None]), np.ones(1)) for i, x in enumerate(actions)]
            for _ in range(int(40 / step)):
                gains = []
                for i in self.players:
                    best, gain = self._best(i, atoms)
                    share = step if gain > 1e-13 and best.any() else 1.0
                    atoms[i] = (1 - share) * atoms[i][0] + share * best, atoms[i][1]
                    gains.append(gain)
                if max(gains) < 1e-12:
                    break
            actions = [points[0] for points, _ in atoms]
            if (self.regrets(actions, closed_forms=False) <= 1e-8 * self.scales(actions)).all():
                return actions if self.is_plain else [action.squeeze() for action in actions]
        return None

    def _project(self, i, points):
        if not self.is_simplex:
            return np.clip(points, self.low, self.highs[i])
        sums = np.cumsum(-np.sort(-points, axis=-1), axis=-1) - self.highs[i][0]
        level = (sums / np.arange(1, points.shape[-1] + 1)).max(-1, keepdims=True)
        return np.maximum(points - level, 0)

    def _atoms(self, i, strategy):
        """A strategy as rows of actions and their probabilities. Rows outside its space are NaN."""
        size = len(self.highs[i])
        given = getattr(strategy, "positions", getattr(strategy, "action", strategy))
        points = np.asarray(given, float).reshape(-1, size)
        probs = np.asarray(getattr(strategy, "probs", [1]), float)
        slack = 1e-5 * np.maximum(np.abs(points), self.unit)
        points = np.where(np.abs(self._project(i, points) - points) <= slack, points, np.nan)
        if np.any(widths := np.asarray(getattr(strategy, "widths", 0), float)):
            offsets = (np.floor(64 * _levels(64, size)) + 0.5) / 64 - 0.5
            points = (points[:, None] + widths.reshape(-1, 1, size) * offsets).reshape(-1, size)
            probs = np.repeat(probs, 64)
        points, which = np.unique(self._project(i, points[probs != 0]), axis=0, return_inverse=True)
        return points, np.bincount(which.ravel(), probs[probs != 0]) / probs.sum()

    def _rivals(self, i, atoms):
        """The rivals' joint actions and their weights: all of them, or else a fixed sample."""
        merged = []
        for j, (points, probs) in enumerate(atoms):
            # Joining near twins at their mean errs by the square of their distance.
            mode = points[probs.argmax()]
            twins = (np.abs(points - mode) <= 1e-5 * np.abs(mode)).all(-1) | (j == i)
            if twins.sum() > 1:
                mean = np.average(points[twins], axis=0, weights=probs[twins])
                points = np.vstack([mean, points[~twins]])
                probs = np.append(probs[twins].sum(), probs[~twins])
            merged.append((points, probs))
        counts = [len(probs) for _, probs in merged]
        if np.prod(counts, dtype=float) <= self.model.draws:
            picks = np.indices(counts).reshape(len(counts), -1)
            weights = np.prod([merged[j][1][picks[j]] for j in self.players], axis=0)
        else:
            levels = _levels(self.model.draws, len(counts)).T
            picks = [np.searchsorted(merged[j][1].cumsum()[:-1], levels[j]) for j in self.players]
            picks, repeats = np.unique(picks, axis=1, return_counts=True)
            weights = repeats / repeats.sum()
        return [merged[j][0][picks[j]] for j in self.players], weights

    def _value(self, i, rivals, weights):
        """Player i's expected payoff at each of some rows of actions, in typical payoffs."""

        def value(points):
            parts = np.array_split(points, 1 + len(points) * len(weights) // 2**16)
            joint = ([*rivals[:i], part[:, None], *rivals[i + 1 :]] for part in parts)
            values = [self.model.payoff(actions, np)[i] @ weights for actions in joint]
            return np.concatenate(values) / self.model.typical

        return value

    def _best(self, i, atoms, closed_forms=True):
        """Player i's best reply, and its gain in typical payoffs."""
        model, (points, probs) = self.model, atoms[i]
        rivals, weights = self._rivals(i, atoms)
        value, pure = self._value(i, rivals, weights), [rows[0] for rows in rivals]
        values = value(points)
        own = points[values.argmax()]
        if closed_forms and model.reply and len(weights) == 1:
            found = [model.reply(i, pure)]
        elif self.is_simplex or model.constraints:
            found = [self._climb(i, value, x, pure) for x in (own, self._project(i, 0 * own))]
        elif model.starts:
            starts = [np.clip(own, -model.highs[i], model.highs[i]), *model.starts(i)]
            found = np.array([self._climb(i, value, x, pure) for x in starts])
            scanned = self._scan(i, value, found[value(found).argmax()], 33, zooms=0)
            found = [self._climb(i, value, scanned, pure)]
        else:
            found = [self._scan(i, value, np.zeros_like(own), 257, zooms=7)]
        found = np.array([own, *found])
        gains = value(found) - probs @ values
        return found[gains.argmax()], max(gains.max(), 0.0)

    def _scan(self, i, value, x, count, zooms):
        """The best of each coordinate in turn: a grid, then finer ones at its highest peaks."""
        shares = np.append(np.linspace(0, 1, count), np.geomspace(1e-20, 1e6, count // 2))
        x = x.copy()
        for k, high in enumerate(self.model.highs[i]):

            def along(grid, k=k):
                points = np.where(np.arange(len(x)) == k, grid.reshape(-1, 1), x)
                return value(points).reshape(grid.shape)

            grid = np.concatenate([high * shares, -high * shares, x[k : k + 1]])
            grid = np.unique(np.clip(grid, self.low, self.highs[i][k]))
            heights = np.pad(along(grid), 1, constant_values=-np.inf)
            peaks = np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]))
            peaks = peaks[np.argsort(-heights[peaks + 1])[:3]]
            tops = grid[peaks]
            radius = np.maximum(
                tops - grid[np.maximum(peaks - 1, 0)], np.append(grid, 0)[peaks + 1] - tops
            )
            for _ in range(zooms):
                fine = tops[:, None] + radius[:, None] * np.linspace(-1, 1, 17)
                fine = np.clip(fine, self.low, self.highs[i][k])
                tops, radius = fine[np.arange(len(tops)), along(fine).argmax(1)], radius / 8
            x[k] = tops[along(tops).argmax()]
        return x

    def _climb(self, i, value, start, pure):
        """A local maximum, sought in natural units; `start` if the climb ends infeasible."""
        unit, high, size = self.unit, self.highs[i] / self.unit, len(start)
        steps = 1e-5 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        height = max(abs(value(start[None])[0]), 1e-3)

        def loss(z):
            values = -value(unit * (z + steps)) / height
            return values[0], (values[1 : size + 1] - values[size + 1 :]) / 2e-5

        def room(z):
            uses, limits = self.model.constraints([*pure[:i], unit * z, *pure[i + 1 :]], np)
            return 1 - uses / limits

        rules = [{"type": "eq", "fun": lambda z: z.sum() - high[0]}] if self.is_simplex else []
        if self.model.constraints:
            excused = np.minimum(room(np.zeros(size)), 0)  # What the rivals alone breach.
            rules.append({"type": "ineq", "fun": lambda z: room(z) - excused})
        z = optimize.minimize(
            loss,
            start / unit,
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(self.low, high),
            constraints=rules,
            options={"ftol": 1e-14, "maxiter": 200},
        ).x
        if self.model.constraints and (room(z) - excused).min() < -1e-10:
            return start
        return self._project(i, unit * z)

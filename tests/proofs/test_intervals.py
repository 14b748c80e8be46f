"""No value lies outside its interval."""

import operator
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from eqgames.numerics.intervals import arithmetic
from eqgames.numerics.intervals.arithmetic import Interval, point
from eqgames.numerics.intervals.graph import Unprovable
from tests.proofs.programs import assert_encloses, program_of

EXACTLY_ROUNDED = [
    *(jnp.abs, jnp.negative, jnp.square, jnp.sign, jnp.floor, jnp.ceil, jnp.round, jnp.sqrt),
    *(lambda x: x**3, lambda x: x**-2, jax.nn.relu, lambda x: jnp.clip(x, -0.5, 1), lax.round),
    lambda x: jnp.where(x > 0, jnp.sqrt(x), 0),
    lambda x: jnp.where(jnp.isnan(x), 1, x),
    lambda x: jnp.where(x > 1, -jnp.inf, x),
]
UNARY = [
    *EXACTLY_ROUNDED,
    *(jnp.exp, jnp.exp2, jnp.expm1, jnp.log, jnp.log1p, jnp.cbrt, lax.rsqrt, jax.nn.sigmoid),
    *(jnp.sin, jnp.cos, jnp.tan, jnp.arcsin, jnp.arccos, jnp.arctan, special.erf, special.erfc),
    *(jnp.sinh, jnp.cosh, jnp.tanh, jnp.arcsinh, jnp.arccosh, jnp.arctanh, jax.nn.softplus),
    *(lambda x: x**0.7, lambda x: x**-1.5, lambda x: 2.0**x, special.entr, jnp.nan_to_num),
]
RATIONAL = [
    *(operator.add, operator.sub, operator.mul, operator.truediv, jnp.maximum, jnp.minimum),
    *(operator.add, operator.sub, operator.mul, jnp.mod),
    lambda x, y: (x > y) + 0.5 * (x == y),
    lambda x, y: jnp.where(x <= y, x, 2 * y),
    lambda x, y: jnp.where((x - y >= 0) & ~(y < 0) | (x != x), y, 1.0),
    lambda x, y: (x == jnp.maximum(x, y)) / (1.0 + (-y == jnp.minimum(-x, -y))),
    lambda x, y: jnp.where(x + y > 0, 3 * x / (x + y), 0.5),
    lambda x, y: x / jnp.where(x + y == 0, 1, x + y),
]
BINARY = [*RATIONAL, jnp.power, jnp.logaddexp, jnp.hypot]


def random_expression(rng, unary, binary, size):
    """A chain of operations, each on the latest result or on any earlier one."""
    constants = rng.choice([0, 0.5, 1, -1, 0.3, 2, 1e-3, 7.1], 2)
    steps = []
    for known in range(5, 5 + size):
        table, arity = (unary, 1) if rng.random() < 0.4 else (binary, 2)
        places = rng.permutation([known - 1, *rng.integers(known, size=arity - 1)])
        steps.append((table[rng.integers(len(table))], places))

    def expression(x):
        values = [*map(jnp.asarray, constants), *x]
        for function, places in steps:
            values.append(function(*(values[i] for i in places)).astype(x.dtype))
        return values[-1]

    return expression


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("unchecked")
def test_random_expressions_stay_within_their_intervals(seed):
    rng = np.random.default_rng(seed)
    expressions = [random_expression(rng, UNARY, BINARY, rng.integers(1, 8)) for _ in range(50)]
    assert np.mean([assert_encloses(f, rng, rounding=1e-9) for f in expressions]) > 0.85


@pytest.mark.usefixtures("unchecked")
def test_random_expressions_stay_within_their_bounds_out_to_infinity():
    rng, known = np.random.default_rng(0), []
    for _ in range(60):
        function = random_expression(rng, UNARY, BINARY, rng.integers(1, 6))
        program = program_of(function)
        grows, scales = rng.random(3) < 0.7, 10 ** rng.uniform(0, 2, (8, 1, 1))
        starts = (
            rng.choice([-1, 1], (3, 1)) * 10 ** rng.uniform(-1, 1, (3, 16)) * rng.choice([1, 100])
        )
        with np.errstate(all="ignore"):
            low, high = program.beyond(point(starts), grows)
            places = starts * np.where(grows[:, None], scales, 1)
            value = [program.values(point(x)) for x in places]
        assert not any(((x.high < low) | (x.low > high)).any() for x in value)
        known.append(np.mean(~np.isnan(low)))
    assert np.mean(known) > 0.5


@pytest.mark.usefixtures("unchecked")
def test_decisions_allow_for_float32(float32):
    rng = np.random.default_rng(0)
    for _ in range(25):
        left, right = (random_expression(rng, EXACTLY_ROUNDED, RATIONAL, 3) for _ in range(2))
        assert_encloses(lambda x, f=left, g=right: jnp.sign(f(x) + g(x) - f(x) - g(x)), rng)


@pytest.mark.parametrize("name", ["add", "subtract", "multiply", "divide"])
def test_rounding_is_outward_and_keeps_exact_results(name):
    rng, function = np.random.default_rng(0), getattr(arithmetic, name)
    exact = getattr(
        operator, {"subtract": "sub", "multiply": "mul", "divide": "truediv"}.get(name, name)
    )
    scales = 2.0 ** rng.choice([0, 0, 30, -60, -540, -1040, 520], (2, 2000))
    a, b = scales * np.where(
        rng.random((2, 2000)) < 0.5, rng.integers(1, 99, (2, 2000)), rng.normal(size=(2, 2000))
    )
    with np.errstate(all="ignore"):
        low, high = function(point(a), point(b))
    for x, y, least, most in zip(*(z.tolist() for z in (a, b, low, high)), strict=True):
        assert least <= exact(Fraction(x), Fraction(y)) <= most
    assert function(point(0.75), point(0.25)) == point(exact(0.75, 0.25))


MATRIX = np.arange(9.0).reshape(3, 3) / 7 - 0.4
TABLE = np.array([3.0, -1.0, 4.0, 1.5])
ARRAYS = {
    "quadratic form": lambda x: x @ MATRIX @ x,
    "einsum": lambda x: jnp.einsum("ij,kj,ik->ki", jnp.outer(x, x), MATRIX, MATRIX)[0, 2],
    "reductions": lambda x: (x[:, None] * MATRIX).max(axis=0).prod() + x.min() + x.var(),
    "running totals": lambda x: jnp.cumsum(x)[1] * lax.cummax(x, reverse=True)[1] + x.cumprod()[2],
    "moves": lambda x: jnp.tile(jnp.roll(x, 1)[::-1], 2).reshape(2, 3).T.ravel()[1:5:2] @ TABLE[:2],
    "pad and stack": lambda x: jnp.pad(x, (1, 0)) @ TABLE + jnp.stack([x, x**2], 1)[2, 1],
    "any and all": lambda x: (x > 0).any() + 2.0 * (x < 1).all() + (x > 0.5).sum() // 2,
    "softmax": lambda x: jax.nn.softmax(3 * x)[0] + special.logsumexp(x) + jnp.linalg.norm(x),
    "normal": lambda x: special.ndtr(x[0]) * jax.nn.gelu(x[1]) + jax.nn.elu(x[2]),
    "sort": lambda x: jnp.sort(x) @ TABLE[:3] + jnp.median(x),
    "argsort": lambda x: jnp.argsort(x) @ TABLE[:3] + jnp.argsort(x, descending=True)[0],
    "top_k": lambda x: lax.top_k(x, 2)[0][1] + lax.top_k(x, 2)[1] @ TABLE[:2],
    "argmax": lambda x: x[jnp.argmin(x**2)] + jax.nn.one_hot(jnp.argmax(x), 3) @ TABLE[:3],
    "lookup": lambda x: jnp.asarray(TABLE)[(3 * x[0]).astype(int)] * x[1],
    "take": lambda x: jnp.take(x, jnp.floor(2 * x).astype(int)).sum() + x[np.array([2, 0])][0],
    "take by rows": lambda x: (jnp.outer(x, TABLE)[jnp.argsort(x), 1:3] * MATRIX[:, :2]).sum(),
    "interp": lambda x: jnp.interp(x[0], np.array([-1, 0, 0.5, 2.0]), TABLE),
    "set": lambda x: x.at[1].set(x[0] ** 2).at[np.array([0, 0, 7])].add(x) @ TABLE[:3],
    "set the winner": lambda x: jnp.zeros(3).at[x.argmax()].set(x[0]).at[1].max(x[2]) @ TABLE[:3],
    "subtract": lambda x: x.at[np.array([0, 0, 7])].subtract(x).at[1:].min(x[0]) @ TABLE[:3],
    "scale": lambda x: x.at[np.array([2, 2])].multiply(x[:2]).at[x.argmin()].divide(3).sum(),
    "raise": lambda x: jnp.exp(x).at[1].power(x[0]).at[5].get(mode="clip") + x.at[0].power(2)[0],
    "apply": lambda x: x.at[np.array([0, 0, 2])].apply(jnp.sin) @ TABLE[:3],
    "update a slice": lambda x: lax.dynamic_update_slice(TABLE, x[:2], [x[2].astype(int)]) @ TABLE,
    "delete": lambda x: jnp.delete(x, 1).max() + jnp.diag(x).trace() + x[:0].sum(),
    "cond": lambda x: lax.cond(x[0] > x[1], jnp.sin, jnp.exp, x[2]),
    "switch": lambda x: lax.switch(x[0].astype(int), [jnp.sin, jnp.exp, jnp.abs], x[1]),
    "scan": lambda x: lax.scan(lambda c, y: (c * y + 1, c), x[0], x, reverse=True)[1] @ TABLE[:3],
    "fori": lambda x: lax.fori_loop(0, 3, lambda i, c: c / 2 + x[i], 0.0),
    "while": lambda x: lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] ** 2), (0, x[0])
    )[1],
    "remat and grad": lambda x: jax.grad(jax.checkpoint(lambda y: jnp.tanh(y).prod()))(x)[0],
    "fixed draws": lambda x: jax.random.normal(jax.random.key(0), (3,)) @ x,
    "wrapping integers": lambda x: 1.0 * (jnp.floor(x[0]).astype(jnp.int8) * 100),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ARRAYS)
def test_array_operations(name):
    function = ARRAYS[name]
    close = assert_encloses(jax.jit(function), np.random.default_rng(0), rounding=1e-12)
    assert close > (0.5 if name == "wrapping integers" else 0.9)


@pytest.mark.parametrize(
    "rank",
    [
        lambda x: lax.top_k(x, 1)[1][0],
        lambda x: jnp.argsort(x)[0] + 2 * jnp.argsort(x, descending=True)[0],
        lambda x: x.argmax() + 2 * x.argmin(),
        lambda x: jnp.searchsorted(x[:1], x[1], method="compare_all"),
    ],
)
@pytest.mark.usefixtures("unchecked")
def test_zeros_of_either_sign_are_ranked_as_jax_does(rank):
    assert_encloses(jax.jit(lambda x: 1.0 * rank(0 * x[:2])), np.random.default_rng(0))


@pytest.mark.parametrize("name", [*arithmetic.ELEMENTARY, "tan", "rsqrt", "pow"])
@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.usefixtures("unchecked", "optimised")
def test_the_margins_cover_the_errors_of_xla(name, bits):
    """A comparison with the very number that XLA computes must allow for a tie."""
    rng, dtype, count = np.random.default_rng(0), np.dtype(f"float{bits}"), 20_000
    limits = np.finfo(dtype)
    anywhere = 2 ** rng.uniform(limits.minexp, limits.maxexp, count)
    usual = 2 ** rng.uniform(-4, np.log2(limits.maxexp), count)
    x = (np.append(anywhere, usual) * rng.choice([-1, 1], 2 * count)).astype(dtype)
    y = rng.normal(0, 10, 2 * count).astype(dtype)
    function = lax.pow if name == "pow" else lambda x, _: getattr(lax, name)(x)
    with jax.enable_x64(bits == 64):
        values = np.asarray(jax.jit(function)(x, y))
        program = program_of(lambda z: jnp.sign(function(z[0], z[1]) - z[2]))
    normal = np.isfinite(values) & ((abs(values) > 4 * limits.tiny) | (bits == 32))
    low, high = program.values(point(np.array([x, y, values])[:, normal]))
    assert not ((low > 0) | (high < 0)).any()


def bounds(function, low, high):
    box = Interval(*(np.array(end, float)[:, None] for end in (low, high)))
    return tuple(float(end[0]) for end in program_of(function).enclose(box).value)


def test_a_jump_is_taken_apart_into_its_cases():
    def share(x):
        wins = x == x.max()
        return wins[0] / wins.sum()

    assert bounds(share, [0, 0, 0], [1, 1, 1]) == (0, 1)
    assert bounds(lambda x: (x[0] > x[1]) + 0.5 * (x[1] == x[0]), [0, 0, 0], [1, 1, 1]) == (0, 1)


def test_a_guard_keeps_a_singularity_out():
    def contest(x):
        return jnp.where(x.sum() > 0, x[0] / x.sum(), 0.5)

    assert bounds(contest, [0, 0, 0], [1, 1, 1]) == (0, 1)
    assert np.isnan(bounds(lambda x: x[0] / x.sum(), [0, 0, 0], [1, 1, 1])).all()
    assert bounds(lambda x: special.entr(x[0]), [0, 0, 0], [1, 1, 1])[1] == pytest.approx(1 / np.e)
    assert bounds(lambda x: jnp.sqrt(1 - x[0] ** 2), [0, 0, 0], [1, 1, 1]) == (0, 1)


def through_a_reference(x):
    cell = jax.new_ref(jnp.zeros(()))
    cell[...] += x[0]
    return cell[...]


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: special.gammaln(x[0]), "`lgamma`"),
        (lambda x: x.astype(jnp.bfloat16).astype(float)[0], "bfloat16"),
        (lambda x: jnp.abs(x[0] + 1j), "complex"),
        (lambda x: lax.while_loop(lambda y: y < 9, lambda y: y + 1, x[0]), "`while`"),
        (lambda x: 1.0 * (x[0].astype(int) & 5), "`and`"),
        (through_a_reference, "mutable"),
    ],
)
def test_an_operation_with_no_rule_is_named(function, reason):
    with pytest.raises(Unprovable, match=reason):
        program_of(function)


def test_an_unused_operation_needs_no_rule():
    assert bounds(lambda x: jnp.stack([x[0], special.gammaln(x[1])])[0], [0] * 3, [1] * 3) == (0, 1)

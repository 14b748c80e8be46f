"""A first-price auction with the hard allocation rule, learned through smoothing."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import optax

import eqgames as eqg
from benchmarks.harness import write_table

STEPS, TRIALS = 5000, 4


def bidder(key):
    return eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, jnp.abs, key=key)


def auction(profile, key):
    values = jr.uniform(key, (2, 256))
    bids = jnp.stack([jax.vmap(bid)(v) for bid, v in zip(profile, values, strict=True)])
    return jnp.where(bids > bids[::-1], values - bids, 0).mean(axis=1)


def bid_error(game, profile, key):
    """The worse bidder's RMS distance from v/2."""
    values = jnp.linspace(0, 1, 101)
    errors = jnp.stack([jax.vmap(bid)(values) - values / 2 for bid in profile])
    return jnp.sqrt((errors**2).mean(axis=1)).max()


def main():
    hard = eqg.Game(auction, lambda key: tuple(map(bidder, jr.split(key))))
    solver = eqg.Discrete(
        eqg.SimultaneousGradient(), optax.adam(optax.cosine_decay_schedule(0.002, STEPS))
    )
    rows = []
    for name, game in {"Smoothed": eqg.Smoothed(hard, sigma=0.01), "Original": hard}.items():
        solution = eqg.solve(
            game, solver, key=jr.key(0), steps=STEPS, trials=TRIALS, metrics=[bid_error]
        )
        errors, gap = solution.history["bid_error"], solution.gap
        rows.append(
            [
                name,
                *(f"{e:.3f}" for e in (errors[:, 0].mean(), errors[:, -1].mean())),
                f"{errors[:, -1].max():.3f}",
                f"{gap.exploitability.mean():.4f} ± {gap.standard_error.mean():.4f}",
            ]
        )
    write_table(
        "auction",
        ["Game", "Error at the start", "At the end", "Worst trial", "Exploitability (estimate)"],
        rows,
        command="python -m benchmarks.auction",
        method=f"Means of {TRIALS} trials of {STEPS:,} steps. The error is the worse bidder's RMS "
        "distance from v/2.",
    )


if __name__ == "__main__":
    main()

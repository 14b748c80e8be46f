"""`eqgames solve`."""

import argparse
import sys

import jax.random as jr

from eqgames.cli import options, report
from eqgames.dynamics.registry import get_dynamics
from eqgames.solvers.base import AbstractSolver
from eqgames.solvers.discrete import Discrete
from eqgames.solvers.solve import solve


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    options.add_game(parser)
    add(
        "--method",
        metavar="NAME",
        help="a method from `eqgames list` (default: a solver that suits the game; "
        "BRE if an optimiser or a learning rate is given)",
    )
    options.add_optimizer(parser)
    add("--steps", metavar="N", type=options.whole, help="the most steps (with a method: 10000)")
    add("--trials", metavar="N", type=options.whole, help="independent runs (default: 1)")
    add("--seed", metavar="N", type=options.seed, default=0, help="the random seed (default: 0)")
    add("--tol", metavar="GAP", type=options.non_negative, help="stop at this exploitability")
    options.add_cache(parser)
    add("--json", action="store_true", help="print one JSON object instead of text")


def run(arguments: argparse.Namespace) -> int:
    """Solve the game and print the outcome."""
    options.use_cache(arguments.cache)
    with options.opened_game(arguments.game) as game:
        solution = solve(
            game,
            _solver(arguments),
            key=jr.key(arguments.seed),
            steps=arguments.steps,
            trials=arguments.trials,
            tol=arguments.tol,
            metrics=[],
            progress=sys.stderr.isatty(),
        )
        write = report.as_json if arguments.json else report.as_text
        print(write(arguments.game, game, solution))
    return 0


def _solver(arguments: argparse.Namespace) -> AbstractSolver | None:
    method = arguments.method
    if method is None and arguments.optimizer is None and arguments.learning_rate is None:
        return None
    return Discrete(get_dynamics("BRE" if method is None else method), options.optimizer(arguments))

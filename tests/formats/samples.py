"""Small files that use most of each format."""

import jax
import numpy as np

PAYOFF_FORM = """NFG 1 D "Counts" { "Row" "Column" } { 2 3 }

1 -1  2 -2  3, -3,  .5 +4.  1e2 -2.5E-1  1/4 36893488147419103232
"""

OUTCOME_FORM = r"""NFG 1 R "Café \"duel\" – €" { "Zoë" "" }
{ { "up" "up" } { "\alpha" "" "c:\\" } }
"two
lines"
{
{ "draw" 1.5, -1/2 }
{ "win" 7 2 }
}
1 2 0 2 1 1
"""

TREE = """EFG 2 R "Café" { "Zoë" "René" "idle" }
"two
lines"
c "root" 1 "deal" { "a" 0.25 "b" 3/4 "never" 0 } 1 "ante" { -1, -1, 0 }
p "left" 1 7 "blind" { "x" "y" } 0
t "" 2 "win" { 10, 2, 1 }
t "" 0
p "right" 1 7 1
t "" 2
p "" 2 7 "" { "" "" } 0
t "" 3 "lose" { -3 .5 0 }
t "end" 2 "win"
t "" 3 "lose" { -3, 1/2, 0 }
"""

SAMPLES = {"payoff form": PAYOFF_FORM, "outcome form": OUTCOME_FORM, "tree": TREE}


def assert_same(game, other):
    """Equal payoffs, and equal names and tree, which are part of a game's structure."""
    assert jax.tree.structure(game) == jax.tree.structure(other)
    np.testing.assert_array_equal(game.payoffs, other.payoffs, strict=True)

"""Newton's method on the first-order conditions."""

"""Running several solvers on one game, side by side."""

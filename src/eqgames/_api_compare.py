from eqgames.comparison.compare import compare
from eqgames.comparison.performance import Performance
from eqgames.comparison.report import Comparison

__all__ = ["Comparison", "Performance", "compare"]

"""What this project adds to the paper's estimator. No theorem of the paper covers it.

The default method, which docs/method.md states, is `learning/`, `propensity.py`, `refit.py` and
`knots.py`, in that order. It gives `Signals` in place of the lassos' own. The overlap target
reweights the `Sample`. The variance floors, the trend and the sensitivity analysis build on a
`Projection`.
"""

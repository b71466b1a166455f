"""What this project adds to the paper's estimator. No theorem of the paper covers it.

Learned controls and the overlap target change the `Sample`. The refit gives `Signals` in place of
the lassos' own. Rare events, the trend and the sensitivity analysis build on a `Projection`.
"""

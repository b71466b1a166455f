"""The paper's second stage: signals become curves with bands.

In: the `Signals` of each arm. Out: a `Projection`, which is some coefficients and the influence of
each row or cluster on them. Every interval, band and test is computed from that influence.
"""

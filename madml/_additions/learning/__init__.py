"""Choose the controls that a fit adjusts for, and learn the shapes that straight lines miss.

In: a `Sample`. Out: a `Selection`, which names some of the listed controls and holds the learned
ones. Start with `selection.py`.
"""

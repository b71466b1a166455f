"""What a user holds after a fit.

In: the second stage's projections and the first stage's diagnostics, kept in a `Record`. Out: the
tables, text, figures and saved files of a `Fit`.
"""

"""Learned controls: what the listed controls, entered linearly, fail to predict.

In: a `Sample`. A search finds steps, bends and products of the controls, and boosting fits what
those leave. Out: the same sample with the new terms and the predictions among its controls.
"""

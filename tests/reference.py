"""The paper's estimator, written out directly on cvxpy. It shares no code with madml."""

import cvxpy as cp
import numpy as np


def objective(kind, z, w, target, penalty, coef):
    eta = z @ coef
    if kind == "calibration":
        own = w * target > 0
        loss = w[own] @ cp.exp(-eta[own]) + (w * (1 - target)) @ eta
    elif kind == "logistic":
        loss = w @ cp.logistic(eta) - (w * target) @ eta
    else:
        loss = w @ cp.square(target - eta) / 2
    return loss + penalty * cp.norm1(coef[1:])


def minimise(kind, z, w, target, penalty):
    coef = cp.Variable(z.shape[1])
    problem = cp.Problem(cp.Minimize(len(z) * objective(kind, z, w, target, penalty, coef)))
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    return coef.value, problem.value / len(z)


def signal(z, weight, arm, y, penalties, calibrated=True, clip=0):
    w = weight / len(z)
    gamma, _ = minimise("calibration" if calibrated else "logistic", z, w, arm, penalties[0])
    odds = np.exp(-z @ gamma)
    alpha, _ = minimise("squared", z, w * arm * (odds if calibrated else 1), y, penalties[1])
    pi, m = (1 / (1 + odds)).clip(clip, 1 - clip), z @ alpha
    return arm * y / pi - (arm / pi - 1) * m


def series(p, signals):
    """Return beta, and each row's influence on it (n, k)."""
    inverse = np.linalg.inv(p.T @ p)
    beta = inverse @ (p * signals).sum(0)
    return beta, (p * (signals - (p @ beta)[:, None])) @ inverse

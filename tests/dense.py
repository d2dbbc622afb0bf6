"""The paper's formulas with dense matrices and explicit refits, sharing no code with bmcov."""

import numpy as np


def residuals(X, classes):
    """The rows less their class means, and the degrees of freedom."""
    if classes is None:
        return X, len(X)
    means = {k: X[classes == k].mean(axis=0) for k in set(classes)}
    return X - np.array([means[k] for k in classes]), len(X) - len(means)


def estimate(X, kappa, classes=None):
    R, m = residuals(X, classes)
    p = X.shape[1]
    _, s, Vt = np.linalg.svd(R)
    ell = s[s > 1e-11 * s[0]] ** 2
    values = np.full(p, (1 - kappa) * ell.sum() / (m * p))
    for a, x in enumerate(ell):
        correction = np.sum((x - ell) / (p + m * (1 / ell - 1 / x) * (x - ell)))
        values[a] += kappa * (x - correction) / m
    return Vt.T @ np.diag(values) @ Vt


def criteria(X, kappa, classes=None, folds=None):
    n = len(X)
    folds = folds or [(np.delete(np.arange(n), i), [i]) for i in range(n)]
    direct, inverse = [], []
    for train, test in folds:
        refit = estimate(X[train], kappa, None if classes is None else classes[train])
        for i in test:
            z = X[i]
            if classes is not None:
                peers = X[train][classes[train] == classes[i]]
                if not len(peers):
                    continue
                z = (z - peers.mean(axis=0)) * np.sqrt(len(peers) / (len(peers) + 1))
            direct.append(z @ refit @ z)
            inverse.append(z @ np.linalg.solve(refit, z))
    full, d = estimate(X, kappa, classes), np.array(inverse)
    return {
        "frobenius": np.trace(full @ full) - 2 * np.mean(direct),
        "stein": d.mean() / 2 + np.linalg.slogdet(full)[1] / 2,
        "quadratic": -2 * d.mean() + np.mean(d**2) / 2 - d.mean() ** 2 / 2,
    }

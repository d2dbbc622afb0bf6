import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bmcov import losses
from bmcov.losses.paths import LOSSES
from bmcov.operators.operator import SpectralCovariance
from bmcov.operators.scaled import ScaledCovariance
from bmcov.paper import bootstrap
from bmcov.paper.bootstrap import DIVISORS, REFERENCES, bootstrap_criterion, bootstrap_risks
from bmcov.paper.cross_validation import minimise_risk
from bmcov.paper.resampling import Resampler
from bmcov.spectra.spectrum import sample_spectrum

KAPPAS = np.array([0, 0.37, 0.99])


def seeded():
    return np.random.default_rng(5)


def centred(X, classes):
    if classes is None:
        return X
    return X - np.array([X[classes == k].mean(axis=0) for k in range(classes.max() + 1)])[classes]


def paper_spectrum(Y, m=None):
    """Eigenvectors and lambda1 as Appendix D prints them; `m` replaces the rank as divisor."""
    p, q = Y.shape[1], np.linalg.matrix_rank(Y, tol=1e-9)
    ell, vectors = np.linalg.eigh(Y.T @ Y)
    ell, m, lambda1 = ell[::-1][:q], m or q, np.zeros(p)
    for a, x in enumerate(ell):
        lambda1[a] = (x - np.sum((x - ell) / (p + m * (1 / ell - 1 / x) * (x - ell)))) / m
    return vectors[:, ::-1], lambda1, ell.sum() / (p * m)


def dense_risks(X, spectrum, reference, count):
    """Section 3.1 on p x p matrices, by divisor, loss and kappa."""
    Y, m, flip = centred(X, spectrum.classes), spectrum.dof, False
    if isinstance(reference, str):
        H, values, _ = paper_spectrum(Y, m)
        flip = reference != "nonsingular"
        values = values if flip else np.where(values > 0, values, values[values > 0].min())
        reference = Y.T @ Y / m if reference == "sample" else (H * values) @ H.T
    risks, identity = np.zeros((2, len(LOSSES), len(KAPPAS))), np.eye(X.shape[1])
    for resample in Resampler(spectrum, count, seeded()):
        for d, divisor in enumerate([None, m]):
            H, lambda1, lambda0 = paper_spectrum(
                centred(X[resample.rows], spectrum.classes), divisor
            )
            for k, kappa in enumerate(KAPPAS):
                E = (H * (kappa * lambda1 + (1 - kappa) * lambda0)) @ H.T
                R = reference @ np.linalg.inv(E) if flip else E @ np.linalg.inv(reference)
                logdet = np.linalg.slogdet(E)[1] if flip else -np.linalg.slogdet(R)[1]
                if flip and np.linalg.matrix_rank(reference) == len(E):
                    logdet -= np.linalg.slogdet(reference)[1]
                gaps = np.abs(np.linalg.eigvalsh(E) - np.linalg.eigvalsh(reference))[::-1]
                risks[d, :, k] += [
                    np.trace(R - identity) + logdet,
                    np.trace((R - identity) @ (R - identity)),
                    gaps.mean(),
                    np.mean(gaps**2),
                    np.linalg.norm(E - reference),
                    np.linalg.norm(E - reference, 1),
                    gaps[0],
                    gaps[-1],
                    gaps[int(np.ceil(0.75 * len(E))) - 1 :].sum(),
                ]
    return risks / count


def example(rng, case):
    n, p = {"tall": (30, 4), "square": (8, 8), "three": (3, 6), "two": (2, 5)}.get(case, (9, 14))
    X = rng.standard_normal((n, p)) * np.linspace(1, 3, p) + 1
    if case == "repeats":
        X[1] = X[4] = X[0]
    if case == "ties":
        X = 2 * np.eye(n, p)
    classes = np.array([0, 1, 0, 1, 1, 2, 0, 1, 1]) if case == "classes" else None
    return X, sample_spectrum(X, classes=classes, assume_centered=case in ("uncentred", "ties"))


@pytest.mark.parametrize("reference", REFERENCES)
@pytest.mark.parametrize(
    "case", ["wide", "uncentred", "classes", "repeats", "ties", "tall", "square", "three", "two"]
)
def test_matches_dense_resampling(rng, case, reference):
    X, spectrum = example(rng, case)
    risks = bootstrap_risks(spectrum, KAPPAS, reference=reference, n_bootstrap=6, rng=seeded())
    assert_allclose(risks, dense_risks(X, spectrum, reference, 6), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("case", ["wide", "tall"])
@pytest.mark.parametrize("form", ["array", "diagonal", "operator", "same basis", "scaled"])
def test_any_reference(rng, case, form):
    X, spectrum = example(rng, case)
    p, basis = spectrum.p, np.linalg.qr(rng.standard_normal((spectrum.p, 2)))[0]
    basis = spectrum.basis if form == "same basis" else basis
    values = np.r_[rng.uniform(1, 9, basis.shape[1]), np.full(p - basis.shape[1], 2)]
    operator = SpectralCovariance(basis, values)
    if form == "scaled":
        operator = ScaledCovariance(rng.uniform(1, 2, p), operator)
    dense = np.diag(values) if form == "diagonal" else operator.to_dense()
    reference = dense if form in ("array", "diagonal") else operator
    risks = bootstrap_risks(spectrum, KAPPAS, reference=reference, n_bootstrap=3, rng=seeded())
    assert_allclose(risks, dense_risks(X, spectrum, dense, 3), rtol=1e-9)


def test_a_singular_matrix_as_reference_is_flipped(rng):
    X, spectrum = example(rng, "wide")
    given, named = (
        bootstrap_risks(spectrum, KAPPAS, reference=reference, n_bootstrap=3, rng=seeded())
        for reference in (np.cov(X.T), "sample")
    )
    assert_allclose(given, named, rtol=1e-9)


@pytest.mark.parametrize("allowance", [0, 3000, 2**28])
def test_the_criterion_meets_the_same_resamples_whatever_it_keeps(rng, monkeypatch, allowance):
    monkeypatch.setattr(bootstrap, "_ALLOWANCE", allowance)
    _, spectrum = example(rng, "wide")
    options = {"reference": "sample", "n_bootstrap": 5}
    expected = bootstrap_risks(spectrum, KAPPAS, rng=seeded(), **options)
    for d, divisor in enumerate(DIVISORS):
        for f, loss in enumerate(LOSSES):
            risk = bootstrap_criterion(spectrum, loss, divisor=divisor, rng=seeded(), **options)
            assert_allclose(risk(KAPPAS), expected[d, f], rtol=1e-12)
            assert_allclose(risk(KAPPAS[1:2]), expected[d, f, 1:2], rtol=1e-12)


@pytest.mark.parametrize(
    ("case", "divisor"), [("wide", "rank"), ("square", "rank"), ("tall", "dof")]
)
def test_the_default_divisor(rng, case, divisor):
    _, spectrum = example(rng, case)
    default, named = (
        bootstrap_criterion(spectrum, "stein", n_bootstrap=3, rng=seeded(), **options)(KAPPAS)
        for options in ({}, {"divisor": divisor})
    )
    assert_array_equal(default, named)


@pytest.mark.parametrize("reference", [*REFERENCES, np.eye(14) + 1])
def test_a_callable_receives_operators(rng, reference):
    def own(estimate, truth):
        assert isinstance(estimate, SpectralCovariance)
        assert isinstance(truth, SpectralCovariance)
        return np.linalg.norm(estimate.to_dense() - truth.to_dense())

    given = [own, "frobenius", losses.stein, "stein"]
    risks = bootstrap_risks(
        example(rng, "wide")[1], KAPPAS, losses=given, reference=reference, n_bootstrap=3, rng=rng
    )
    assert_allclose(risks[:, 0::2], risks[:, 1::2], rtol=1e-10)


@given(st.integers(0, 2**32), st.integers(2, 8), st.integers(1, 10), st.floats(-13, 13))
def test_scaling_the_data_scales_the_risk(seed, n, p, exponent):
    X, c = np.random.default_rng(seed).standard_normal((n, p)), 10.0**exponent
    base, moved = (
        bootstrap_risks(sample_spectrum(Y), KAPPAS, n_bootstrap=2, rng=seeded()) for Y in (X, c * X)
    )
    powers = np.array([{"stein": 0, "quadratic": 0, "eigenvalue_l2": 4}.get(f, 2) for f in LOSSES])
    assert np.isfinite(base).all()
    assert_allclose(moved / c ** powers[:, None], base, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("X", [np.eye(3), np.eye(3)[[0, 0, 1]], np.eye(2)])
def test_resamples_that_do_not_vary_are_drawn_again(rng, X):
    for resample in Resampler(sample_spectrum(X), 60, rng):
        assert len(resample.ell) == len(np.unique(X[resample.rows], axis=0)) - 1 > 0


def test_rows_are_drawn_uniformly_within_classes(rng):
    _, spectrum = example(rng, "classes")
    rows = np.array([resample.rows for resample in Resampler(spectrum, 500, rng)])
    assert (spectrum.classes[rows] == spectrum.classes).all()
    assert_allclose(np.bincount(rows.ravel()) / 500, 1, atol=0.15)


@pytest.mark.parametrize("loss", LOSSES)
def test_ill_conditioned_data(rng, loss):
    X = np.logspace(0, -8, 10)[:, None] * np.linalg.qr(rng.standard_normal((20, 10)))[0].T
    spectrum = sample_spectrum(X, assume_centered=True)
    for resample in Resampler(spectrum, 5, rng):
        singular_values = np.linalg.svd(X[resample.rows], compute_uv=False)
        assert_allclose(resample.ell, singular_values[: len(set(resample.rows))] ** 2, rtol=1e-6)
    kappa, curve = minimise_risk(bootstrap_criterion(spectrum, loss, n_bootstrap=3, rng=rng))
    assert 0 <= kappa < 1
    assert np.all(np.isfinite(curve.risk) & (curve.risk > 0))


@pytest.mark.parametrize("loss", sorted(set(LOSSES) - {"one_norm"}))
def test_memory_does_not_grow_with_the_resamples_times_p(rng, loss):
    spectrum = sample_spectrum(rng.standard_normal((12, 20_000)))
    tracemalloc.start()
    bootstrap_criterion(spectrum, loss, n_bootstrap=40, rng=rng)(np.linspace(0, 0.9, 40))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * spectrum.basis.nbytes


@pytest.mark.parametrize(("patience", "shown"), [(1e6, False), (0, True)])
def test_progress_shows_only_after_a_wait(rng, monkeypatch, capsys, terminal, patience, shown):
    monkeypatch.setattr(bootstrap, "_PATIENCE", patience)
    bootstrap_criterion(example(rng, "wide")[1], "stein", n_bootstrap=2, rng=rng)(KAPPAS)
    error = capsys.readouterr().err
    assert "Bootstrap" in error if shown else error == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "entropy"}, "loss must be one of 'stein'"),
        ({"loss": None}, "loss must be one of"),
        ({"loss": lambda estimate, truth: None}, "must return one real number"),
        ({"loss": lambda estimate, truth: estimate.diagonal()}, "must return one real number"),
        ({"divisor": "n"}, "divisor must be"),
        ({"n_bootstrap": 0}, "n_bootstrap must be"),
        ({"reference": "truth"}, "reference must be one of"),
        ({"reference": np.eye(3)}, "reference must be 14 x 14"),
        ({"reference": np.tri(14)}, "reference must be symmetric"),
        ({"reference": np.eye(14) - 0.5}, "reference must be a covariance matrix"),
        ({"reference": np.zeros((14, 14))}, "reference must be a covariance matrix"),
    ],
)
def test_bad_options(rng, options, message):
    options = {"loss": "stein", "n_bootstrap": 2} | options
    with pytest.raises(ValueError, match=message):
        bootstrap_criterion(example(rng, "wide")[1], rng=rng, **options)(KAPPAS)


def test_bad_kappa_and_constant_data(rng):
    with pytest.raises(ValueError, match="kappa must be"):
        bootstrap_risks(example(rng, "wide")[1], [0.5, 1], rng=rng)
    with pytest.raises(ValueError, match="do not vary"):
        bootstrap_criterion(sample_spectrum(np.ones((3, 4))), "stein", rng=rng)


@pytest.mark.parametrize("scale", [1e-90, 1e90])
def test_variances_whose_squares_do_not_fit_are_refused(rng, scale):
    with pytest.raises(ValueError, match="Rescale the data"):
        bootstrap_criterion(sample_spectrum(scale * np.eye(4)), "frobenius", rng=rng)

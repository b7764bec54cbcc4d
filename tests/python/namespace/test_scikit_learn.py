"""scikit-learn, as it comes, computes on Arrays what it does on NumPy's."""

import os
import subprocess
import sys

import numpy as np

import tensord as td


def compare_estimators():
    import sklearn
    from sklearn.datasets import make_classification
    from sklearn.decomposition import PCA
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.linear_model import Ridge

    features, labels = make_classification(
        200, 8, n_informative=5, n_redundant=0, n_classes=3, random_state=0
    )
    randomized = {"svd_solver": "randomized", "power_iteration_normalizer": "QR", "random_state": 0}
    cases = [
        (PCA(3, svd_solver="full"), "components_", "transform"),
        (PCA(3, svd_solver="covariance_eigh", whiten=True), "components_", "transform"),
        (PCA(3, **randomized), "explained_variance_", "score_samples"),
        (LinearDiscriminantAnalysis(), "coef_", "predict_proba"),
        (LinearDiscriminantAnalysis(), "means_", "predict"),
        (Ridge(solver="svd"), "coef_", "predict"),
    ]
    for dtype, error in (("float64", 1e-10), ("float32", 1e-4)):
        x = features.astype(dtype)
        for estimator, attribute, method in cases:
            results = []
            for xp in (np, td):
                with sklearn.config_context(array_api_dispatch=xp is td):
                    given = xp.asarray(x), xp.asarray(labels)
                    fitted = sklearn.clone(estimator).fit(*given)
                    results.append([getattr(fitted, attribute), getattr(fitted, method)(given[0])])
                    if hasattr(fitted, "score"):
                        results[-1].append(xp.asarray(float(fitted.score(*given))))
            for expected, actual in zip(*results, strict=True):
                assert isinstance(actual, td.Array), estimator
                np.testing.assert_allclose(actual, expected, error, error, err_msg=str(estimator))


def test_estimators_agree_with_numpy():
    """In a process of its own, since SciPy reads its setting once, when it is imported."""
    environment = {**os.environ, "SCIPY_ARRAY_API": "1"}
    subprocess.run([sys.executable, __file__], env=environment, check=True, timeout=120)


if __name__ == "__main__":
    compare_estimators()

"""Other emulators, set up as their own guides suggest. Each returns a batch predictor."""

import warnings
from collections.abc import Callable

import numpy as np

import mde_jax as mde

Predictor = Callable[[np.ndarray], np.ndarray]
COMPONENTS = 12


def _peer(train: Callable[[np.ndarray, np.ndarray], Predictor]) -> Callable[[mde.Runs], Predictor]:
    """Give `train` parameters on the unit cube, and each output on a common scale."""

    def fit(runs: mde.Runs) -> Predictor:
        lower, width = runs.bounds[:, 0], np.ptp(runs.bounds, axis=1)
        centre = runs.outputs.mean(axis=0)
        scale = (runs.outputs - centre).std(axis=(0, 1))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            targets = ((runs.outputs - centre) / scale).reshape(len(runs), -1)
            predict = train((runs.params - lower) / width, targets)
        return lambda params: (
            centre + scale * predict((params - lower) / width).reshape(-1, *centre.shape)
        )

    return fit


def _by_component(targets: np.ndarray, fit_one: Callable[[np.ndarray], Predictor]) -> Predictor:
    from sklearn.decomposition import PCA

    pca = PCA(min(COMPONENTS, len(targets) - 1), svd_solver="full")
    models = [fit_one(scores) for scores in pca.fit_transform(targets).T]
    return lambda unit: pca.inverse_transform(np.column_stack([model(unit) for model in models]))


@_peer
def scikit_learn(unit: np.ndarray, targets: np.ndarray) -> Predictor:
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    kernel = ConstantKernel() * Matern(np.ones(unit.shape[1]), (1e-2, 1e3), nu=2.5)
    kernel += WhiteKernel(1e-4, (1e-9, 1.0))

    def fit_one(scores: np.ndarray) -> Predictor:
        model = GaussianProcessRegressor(
            kernel, normalize_y=True, n_restarts_optimizer=1, random_state=0
        )
        return model.fit(unit, scores).predict

    return _by_component(targets, fit_one)


@_peer
def smt(unit: np.ndarray, targets: np.ndarray) -> Predictor:
    from smt.surrogate_models import KRG

    def fit_one(scores: np.ndarray) -> Predictor:
        model = KRG(corr="matern52", n_start=1, print_global=False)
        model.set_training_values(unit, scores)
        model.train()
        return model.predict_values

    return _by_component(targets, fit_one)


@_peer
def surmise(unit: np.ndarray, targets: np.ndarray) -> Predictor:
    import surmise as package
    from surmise.emulation import emulator

    package.set_RNG(np.random.default_rng(0))
    varies = targets.std(axis=0) > 1e-12  # it divides by each value's spread
    places = np.arange(varies.sum(), dtype=float)[:, None]
    model = emulator(x=places, theta=unit, f=targets[:, varies].T, method="PCGP")

    def predict(unit: np.ndarray) -> np.ndarray:
        values = np.zeros((len(unit), len(varies)))
        values[:, varies] = model.predict(x=places, theta=unit).mean().T
        return values

    return predict


@_peer
def autoemulate(unit: np.ndarray, targets: np.ndarray) -> Predictor:
    import torch
    from autoemulate import AutoEmulate
    from autoemulate.transforms import PCATransform, StandardizeTransform

    x, y = (torch.tensor(part, dtype=torch.float32) for part in (unit, targets))
    components = PCATransform(min(COMPONENTS, len(unit) // 2), niter=20)
    search = AutoEmulate(
        x,
        y,
        test_data=(x, y),  # otherwise it sets a fifth of the runs aside
        models=["GaussianProcessRBF", "GaussianProcessMatern32"],
        y_transforms_list=[[components, StandardizeTransform()]],
        n_iter=2,
        n_splits=2,
        n_bootstraps=None,
        random_seed=0,
        log_level="error",
        show_progress_bar=False,
    )
    model = search.best_result().model

    def predict(unit: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return model.predict_mean(torch.tensor(unit, dtype=torch.float32)).numpy()

    return predict


PEERS = {
    "scikit-learn": scikit_learn,
    "surmise": surmise,
    "SMT": smt,
    "AutoEmulate": autoemulate,
}

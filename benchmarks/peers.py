"""Other emulators, set up as their own guides suggest. Each returns a batch predictor."""

import warnings
from collections.abc import Callable
from importlib.util import find_spec
from itertools import product
from typing import Any

import numpy as np

import mde_jax as mde

Predictor = Callable[[np.ndarray], np.ndarray]
COMPONENTS = 12


class Frame:
    """Parameters on the unit cube and outputs on a common scale, after logarithms or roots."""

    def __init__(self, runs: mde.Runs, logarithms: bool = False, power: float = 1) -> None:
        lower, upper = runs.bounds.T
        self.logged = logarithms & (lower > 0) & (upper > 2 * lower)
        self.ends = self._logs(runs.bounds.T)
        self.power, self.curved = power, runs.outputs.min(axis=(0, 1)) >= 0
        self.offset = 0.01 * abs(runs.outputs).mean(axis=(0, 1))
        values = runs.outputs
        if power != 1:
            lifted = abs(values) + self.offset
            values = np.where(self.curved, lifted**power if power else np.log(lifted), values)
        self.centre = values.mean(axis=0)
        self.scale = (values - self.centre).std(axis=(0, 1))
        self.targets = ((values - self.centre) / self.scale).reshape(len(runs), -1)

    def _logs(self, params: np.ndarray) -> np.ndarray:
        return np.log(params, out=np.array(params), where=self.logged)

    def unit(self, params: np.ndarray) -> np.ndarray:
        return (self._logs(params) - self.ends[0]) / (self.ends[1] - self.ends[0])

    def outputs(self, targets: np.ndarray) -> np.ndarray:
        values = self.centre + self.scale * targets.reshape(-1, *self.centre.shape)
        if self.power == 1:
            return values
        curved = values * self.curved
        lifted = np.maximum(curved, 0) ** (1 / self.power) if self.power else np.exp(curved)
        return np.where(self.curved, lifted - self.offset, values)


def _process(dimensions: int, **options: Any) -> Any:
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    kernel = ConstantKernel() * Matern(np.ones(dimensions), (1e-2, 1e3), nu=2.5)
    return GaussianProcessRegressor(kernel + WhiteKernel(1e-4, (1e-9, 1.0)), **options)


def best_frame(runs: mde.Runs) -> Frame:
    """The one in which a Gaussian process has the least leave-one-out error, in the runs' units."""

    def error(frame: Frame) -> float:
        unit, targets = frame.unit(runs.params), frame.targets
        scores = targets @ np.linalg.svd(targets, full_matrices=False)[2][:COMPONENTS].T
        kernel = _process(unit.shape[1]).fit(unit, scores / scores.std()).kernel_
        precision = np.linalg.inv(kernel(unit))
        left_out = frame.outputs(targets - precision @ targets / np.diag(precision)[:, None])
        return np.mean((left_out - runs.outputs) ** 2)

    powers = (1, 0.5, 0) if Frame(runs).curved.any() else (1,)
    return min((Frame(runs, *each) for each in product((False, True), powers)), key=error)


def _peer(train: Callable[[np.ndarray, np.ndarray], Predictor]) -> Callable[..., Predictor]:
    def fit(runs: mde.Runs, transforms: bool = True) -> Predictor:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frame = best_frame(runs) if transforms else Frame(runs)
            predict = train(frame.unit(runs.params), frame.targets)
        return lambda params: frame.outputs(predict(frame.unit(params)))

    return fit


def _by_component(targets: np.ndarray, fit_one: Callable[[np.ndarray], Predictor]) -> Predictor:
    from sklearn.decomposition import PCA

    pca = PCA(min(COMPONENTS, len(targets) - 1), svd_solver="full")
    models = [fit_one(scores) for scores in pca.fit_transform(targets).T]
    return lambda unit: pca.inverse_transform(np.column_stack([model(unit) for model in models]))


@_peer
def scikit_learn(unit: np.ndarray, targets: np.ndarray) -> Predictor:
    def fit_one(scores: np.ndarray) -> Predictor:
        model = _process(unit.shape[1], normalize_y=True, n_restarts_optimizer=1, random_state=0)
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
INSTALLED = [name for name in PEERS if find_spec(name.lower().replace("scikit-learn", "sklearn"))]

"""A Gaussian process's hyperparameters, by marginal likelihood under weak priors."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.optimize import minimize

from bolusd.daemon.dosing.gp import GaussianProcess
from bolusd.daemon.dosing.trace import Array

# A week has 7 to 14 meals for 23 parameters, hence the priors. Inputs are scaled to about 1, and targets
# are changes of glucose in mg/dL.
LINEAR_SD = 20.0  # of each slope and of the intercept, around 0
USUAL_LENGTH = 1.0
USUAL_SD = 4.0  # of the signal and of the noise
LOG_SD = 1.0  # of the logarithm of each of those three


def fit_process(inputs: Array, targets: Array, scales: Array) -> GaussianProcess:
    """Fit on the inputs centred and divided by `scales`, and return a process over the inputs as given."""
    centre = inputs.mean(axis=0)
    evidence = Evidence((inputs - centre) / scales, targets)
    bounds = [(usual - 5 * LOG_SD, usual + 5 * LOG_SD) for usual in evidence.usual]
    theta = minimize(evidence.loss, evidence.usual, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-4).x
    *slopes, intercept = evidence.linear_mean(theta)
    slopes_per_unit = np.array(slopes) / scales
    return GaussianProcess(
        inputs,
        targets,
        slopes_per_unit,
        float(intercept - slopes_per_unit @ centre),
        np.exp(theta[:-2]) * scales,
        float(np.exp(2 * theta[-2])),
        float(np.exp(2 * theta[-1])),
    )


class Evidence:
    """p(Y | X, θ) p(θ) for θ = log [l₁ … lₙ, σ_f, σ_ω].

    The linear mean is integrated out. If fitted, it could pass through every point and leave no noise.
    """

    def __init__(self, inputs: Array, targets: Array) -> None:
        self.usual = np.log([*[USUAL_LENGTH] * inputs.shape[1], USUAL_SD, USUAL_SD])
        self._targets = targets
        self._basis = np.column_stack([inputs, np.ones(len(inputs))])
        self._linear = LINEAR_SD**2 * self._basis @ self._basis.T
        self._squares = (inputs[:, None] - inputs) ** 2
        self._identity = np.eye(len(inputs))

    def loss(self, theta: Array) -> tuple[float, Array]:
        """Its negative logarithm, but for a constant, and the gradient (Rasmussen and Williams, eq. 5.9)."""
        signal, inverse, half_log_determinant = self._factor(theta)
        alpha = inverse @ self._targets
        sensitivity = inverse - alpha[:, None] * alpha
        weighted = (sensitivity * signal).ravel()
        gradient = np.empty_like(theta)
        gradient[:-2] = 0.5 * np.exp(-2 * theta[:-2]) * (weighted @ self._squares.reshape(len(weighted), -1))
        gradient[-2:] = weighted.sum(), np.exp(2 * theta[-1]) * sensitivity.trace()
        surprise = (theta - self.usual) / LOG_SD
        loss = 0.5 * (self._targets @ alpha + surprise @ surprise) + half_log_determinant
        return float(loss), gradient + surprise / LOG_SD

    def linear_mean(self, theta: Array) -> Array:
        """The most probable slopes, and the intercept last."""
        return np.asarray(LINEAR_SD**2 * self._basis.T @ self._factor(theta)[1] @ self._targets)

    def _factor(self, theta: Array) -> tuple[Array, Array, float]:
        signal = np.exp(2 * theta[-2] - 0.5 * (self._squares @ np.exp(-2 * theta[:-2])))
        # LAPACK directly: at this size the checks of the usual wrappers cost more than the work.
        factor, fault = dpotrf(signal + self._linear + np.exp(2 * theta[-1]) * self._identity)
        if fault:
            raise np.linalg.LinAlgError("the covariance is not positive definite")
        return signal, dpotrs(factor, self._identity)[0], float(np.log(factor.diagonal()).sum())

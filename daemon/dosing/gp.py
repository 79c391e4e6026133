"""Gaussian-process regression with a linear mean and a squared-exponential kernel, in the paper's symbols."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from bolusd.daemon.dosing.trace import Array


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    inputs: Array  # X, one row an observation
    targets: Array  # Y
    slopes: Array  # a
    intercept: float  # b
    lengths: Array  # l
    signal_variance: float  # σ_f²
    noise_variance: float  # σ_ω²

    def mean(self, z: Array) -> Array:
        """m(z) = aᵀz + b"""
        return z @ self.slopes + self.intercept

    def kernel(self, z: Array, other: Array) -> Array:
        """k(z, z′) = σ_f² exp(−½ (z − z′)ᵀ Ω⁻¹ (z − z′)), with Ω = diag(l²)"""
        z, other = z / self.lengths, other / self.lengths
        squares = (z * z).sum(axis=1)[:, None] + (other * other).sum(axis=1) - 2 * z @ other.T
        return np.asarray(self.signal_variance * np.exp(-0.5 * squares))

    def predict(self, z: Array) -> tuple[Array, Array]:
        """The mean and variance of a new observation at each row of `z`.

        m* = m(z) + K*ᵀ (K + σ_ω² I)⁻¹ (Y − m(X))
        σ*² = k(z, z) − K*ᵀ (K + σ_ω² I)⁻¹ K* + σ_ω²
        """
        whitener, residuals = self._factored
        cross = self.kernel(z, self.inputs) @ whitener.T
        unexplained = np.maximum(self.signal_variance - (cross * cross).sum(axis=1), 0.0)
        return self.mean(z) + cross @ residuals, unexplained + self.noise_variance

    @cached_property
    def _factored(self) -> tuple[Array, Array]:
        """L⁻¹ and L⁻¹ (Y − m(X)), where L Lᵀ = K + σ_ω² I. The noise keeps that positive definite."""
        covariance = self.kernel(self.inputs, self.inputs) + self.noise_variance * np.eye(len(self.inputs))
        whitener = np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)), dtype=float)
        return whitener, whitener @ (self.targets - self.mean(self.inputs))

    def to_json(self) -> dict[str, Any]:
        return {field.name: np.asarray(getattr(self, field.name)).tolist() for field in fields(self)}

    @classmethod
    def from_json(cls, stored: dict[str, Any], width: int) -> Self:
        """Raises ValueError unless it is a process over inputs of `width` columns."""
        targets = np.array(stored["targets"], dtype=float).reshape(-1)
        return cls(
            np.array(stored["inputs"], dtype=float).reshape(len(targets), width),
            targets,
            np.array(stored["slopes"], dtype=float).reshape(width),
            float(stored["intercept"]),
            np.array(stored["lengths"], dtype=float).reshape(width),
            float(stored["signal_variance"]),
            float(stored["noise_variance"]),
        )

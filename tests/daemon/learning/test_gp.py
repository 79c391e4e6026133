import numpy as np
import pytest
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, DotProduct, WhiteKernel

from bolusd.daemon.learning.gp import LINEAR_SD, LOG_SD, Evidence, fit_process

RNG = np.random.default_rng(3)
INPUTS, ELSEWHERE = RNG.uniform(-1, 1, (2, 40, 3))
NOISE = RNG.normal(0, 0.5, 40)
THETA = np.log([0.5, 1.5, 2.0, 3.0, 0.7])


def truth(z):
    return 10 * z[:, 0] + 4 * np.sin(3 * z[:, 1]) + 5


def test_predictions_agree_with_scikit_learn():
    ours = fit_process(INPUTS, truth(INPUTS) + NOISE, np.ones(3))
    kernel = ConstantKernel(ours.signal_variance) * RBF(ours.lengths) + WhiteKernel(ours.noise_variance)
    peer = GaussianProcessRegressor(kernel, optimizer=None).fit(INPUTS, ours.targets - ours.mean(INPUTS))
    peer_mean, peer_sd = peer.predict(ELSEWHERE, return_std=True)
    mean, variance = ours.predict(ELSEWHERE)
    assert mean == pytest.approx(peer_mean + ours.mean(ELSEWHERE), abs=1e-6)
    assert variance == pytest.approx(peer_sd**2, abs=1e-6)


def test_the_marginal_likelihood_agrees_with_scikit_learn():
    kernel = ConstantKernel(9.0) * RBF([0.5, 1.5, 2.0]) + WhiteKernel(0.49) + LINEAR_SD**2 * DotProduct(1.0)
    peer = GaussianProcessRegressor(kernel, optimizer=None).fit(INPUTS, truth(INPUTS))
    evidence = Evidence(INPUTS, truth(INPUTS))
    prior = 0.5 * (((THETA - evidence.usual) / LOG_SD) ** 2).sum()
    constant = len(INPUTS) / 2 * np.log(2 * np.pi)
    assert evidence.loss(THETA)[0] - prior + constant == pytest.approx(-peer.log_marginal_likelihood_value_)


def test_the_gradient_is_that_of_the_loss():
    loss = Evidence(INPUTS, truth(INPUTS)).loss
    assert loss(THETA)[1] == pytest.approx(approx_fprime(THETA, lambda theta: loss(theta)[0], 1e-6), abs=1e-3)


def test_it_learns_a_function_and_its_noise_in_any_units():
    scales, shift = np.array([100.0, 5.0, 0.1]), 300
    process = fit_process(INPUTS * scales + shift, truth(INPUTS) + NOISE, scales)
    errors = process.predict(ELSEWHERE * scales + shift)[0] - truth(ELSEWHERE)
    assert np.sqrt(np.mean(errors**2)) < 0.6
    assert 0.3 < process.noise_variance**0.5 < 0.8

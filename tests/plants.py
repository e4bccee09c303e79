"""Small plants whose logs the tests make."""

import numpy as np

import kbrtorch as kbr

WHITE = np.random.default_rng(0).normal(size=(2, 2400))


def levels(samples, seed, low=-1, high=1):
    return kbr.signals.RandomLevels(low, high, (5, 30), samples, seed=seed)(np.arange(samples)).numpy()


def log_of(rates, output, u, start, step=0.1, noise=0.0):
    x, y = np.array(start, float), []
    for value in u[:, 0]:
        y.append(output(x, value))
        for _ in range(4):
            x = x + step / 4 * np.array(rates(x, value))
    y = np.array(y)
    return step * np.arange(len(u)), y + noise * y.std() * np.random.default_rng(0).normal(size=y.shape)


def lags(u, **options):
    return log_of(
        lambda x, v: [v - x[0] - x[0] ** 3 / 2, 2 * (x[0] - x[1])], lambda x, v: x[1], u, [0, 0], **options
    )

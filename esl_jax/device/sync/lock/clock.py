"""The model of the projector's clock."""

import numpy as np

# What can be measured, as rows that multiply the state.
AT_START, AT_END, AT_CENTRE = np.array([[1.0, 0, 0], [1, 0, 1], [1, 0, 0.5]])
_START_NOISE_US, _PERIOD_NOISE_US = 0.3, 0.02  # how far a steady clock wanders in a scan


class Clock:
    """A Kalman filter over the current sweep's start, the period and the sweep's length, in microseconds."""

    def __init__(self, state_us: list[float], errors_us: list[float]) -> None:
        self.state, self.covariance = np.array(state_us), np.diag(np.square(errors_us))
        self.wobble = 0.0  # the variance of the start from scan to scan, for a mirror that is not steady

    def step(self, periods: int) -> None:
        move = np.array([[1.0, periods, 0], [0, 1, 0], [0, 0, 1]])
        self.state, self.covariance = move @ self.state, move @ self.covariance @ move.T
        self.covariance[0, 0] += (
            periods * _START_NOISE_US**2 + periods**3 * _PERIOD_NOISE_US**2 / 3 + self.wobble
        )
        self.covariance[1, 1] += periods * _PERIOD_NOISE_US**2 + self.wobble / 400

    def miss_us(self, row: np.ndarray, t_us: float) -> float:
        """How much later a measurement of `row @ state` is than its prediction."""
        return float(t_us - row @ self.state)

    def surprise(self, row: np.ndarray, t_us: float, error_us: float) -> float:
        """The size of the miss, in standard deviations."""
        return abs(self.miss_us(row, t_us)) / float(row @ self.covariance @ row + error_us**2) ** 0.5

    def correct(self, row: np.ndarray, t_us: float, error_us: float) -> None:
        shared = self.covariance @ row
        gain = shared / (row @ shared + error_us**2)
        self.state = self.state + gain * self.miss_us(row, t_us)
        self.covariance = self.covariance - gain[:, None] * shared

    def allow_jump(self, row: np.ndarray, t_us: float, error_us: float) -> None:
        """Prepare for a measurement that is beyond doubt, however unexpected."""
        self.wobble *= 0.97
        if self.surprise(row, t_us, error_us) > 3.2:
            jump = self.miss_us(row, t_us) ** 2
            self.covariance[0, 0] += jump
            self.wobble += 0.2 * min(jump, 50.0**2)

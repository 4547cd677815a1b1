"""The Cholesky factor of a correlation that a state of r numbers carries along each block.

For i > j in one block, Ω_ij is the first entry of A_{i-1} ⋯ A_{j+1} g_j. The Kalman filter
factorises such a matrix. Here its recurrences are scans: linear work in O(log n) launches.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcop.correlations.factor import Factor, Walk
from torchcop.correlations.schedule import Schedule


class StateSpaceFactor(Factor):
    """`transition` A is (B or 1, n, r, r) and `loading` g is (B or 1, n, r, 1), in block order.

    Their entries for the last observation of a block are not used.
    """

    def __init__(
        self, schedule: Schedule, transition: Tensor, loading: Tensor, noise: Tensor | None
    ) -> None:
        continues = schedule.continues[:, None, None]
        transition, loading = transition * continues, loading * continues
        total = torch.ones_like(loading[..., :1, :])
        if noise is not None:
            total = total + schedule.to_block_order(noise)[..., None, None]
        first = torch.eye(loading.shape[-2], 1, dtype=loading.dtype, device=loading.device)
        plain_gain = loading / total
        explained = _delay(
            _riccati(
                transition - plain_gain * first.mT,
                plain_gain * loading.mT,
                first * first.mT / total,
            )
        )[..., :1]
        variance = total - explained[..., :1, :]
        self._schedule, self._transition, self._first = schedule, transition, first
        self._gain = (loading - _product(transition, explained)) / variance
        self._feedback = transition - self._gain * first.mT
        self._scale = variance.sqrt()
        self.scale = schedule.from_block_order(self._scale[..., 0, 0])

    def _innovations(self, z: Tensor) -> Tensor:
        """What the earlier observations leave unexplained, in block order: (B, n, 1, S)."""
        z = self._schedule.to_block_order(z)[:, :, None]
        return z - _delay(_recurrence(self._feedback, self._gain * z)[:, :, :1])

    def whiten(self, z: Tensor) -> Tensor:
        return self._schedule.from_block_order((self._innovations(z) / self._scale)[:, :, 0])

    def colour(self, white: Tensor) -> Tensor:
        news = self._scale * self._schedule.to_block_order(white)[..., None, None]
        z = news + _delay(_recurrence(self._transition, self._gain * news)[:, :, :1])
        return self._schedule.from_block_order(z[..., 0, 0])

    def solve(self, z: Tensor) -> Tensor:
        weighted = self._innovations(z[..., None]) / self._scale.square()
        later = _delay(_recurrence(self._feedback.mT.flip(1), (self._first * weighted).flip(1)))
        solution = weighted - _product(self._gain.mT, later.flip(1))
        return self._schedule.from_block_order(solution[..., 0, 0])

    def walk(self) -> Walk:
        transitions, gains = (
            self._schedule.to_steps(self._schedule.from_block_order(values))
            for values in (self._transition, self._gain * self._scale)
        )
        return _StateWalk(transitions, gains)


class _StateWalk(Walk):
    def __init__(self, transitions: tuple[Tensor, ...], gains: tuple[Tensor, ...]) -> None:
        self._steps = zip(transitions, gains, strict=True)
        self._state = torch.zeros_like(gains[0])

    @property
    def mean(self) -> Tensor:
        return self._state.squeeze(2) if self._state.shape[2] == 1 else self._state[:, :, 0]

    def advance(self, white: Tensor) -> None:
        (transition, gain), state, width = next(self._steps), self._state, white.shape[1]
        if width < state.shape[1]:
            transition, gain, state = transition[:, :width], gain[:, :width], state[:, :width]
        self._state = torch.addcmul(_product(transition, state), gain, white.unsqueeze(2))

    def resample(self, ancestors: Tensor) -> None:
        self._state = self._state.take_along_dim(ancestors[:, :, None], dim=-1)


def _product(left: Tensor, right: Tensor) -> Tensor:
    return left * right if left.shape[-1] == 1 else left @ right


def _delay(values: Tensor) -> Tensor:
    """Shift along the series by one, starting from zero."""
    return pad(values, (0, 0, 0, 0, 1, -1))


def _pair_up(values: Tensor) -> tuple[Tensor, ...]:
    if values.shape[1] % 2:
        values = pad(values, (0, 0, 0, 0, 0, 1))
    return values.unflatten(1, (-1, 2)).unbind(2)


def _interleave(even: Tensor, odd: Tensor, n: int) -> Tensor:
    return torch.stack([even, odd], dim=2).flatten(1, 2)[:, :n]


def _recurrence(factor: Tensor, term: Tensor) -> Tensor:
    """X_t = factor_t X_{t-1} + term_t along axis 1, from zero."""
    n = term.shape[1]
    if n == 1:
        return term
    (factor_0, factor_1), (term_0, term_1) = _pair_up(factor), _pair_up(term)
    odd = _recurrence(_product(factor_1, factor_0), _product(factor_1, term_0) + term_1)
    return _interleave(_product(factor_0, _delay(odd)) + term_0, odd, n)


def _riccati(a: Tensor, c: Tensor, j: Tensor) -> Tensor:
    """F_t = c_t + a_t (I - F_{t-1} j_t)⁻¹ F_{t-1} a_t′ along axis 1, from zero.

    Two such maps in a row are one of the same form.
    """
    n = c.shape[1]
    if n == 1:
        return c
    (a_0, a_1), (c_0, c_1), (j_0, j_1) = _pair_up(a), _pair_up(c), _pair_up(j)
    inverse = _invert_complement(_product(c_0, j_1))
    carried = _product(a_1, inverse)
    odd = _riccati(
        _product(carried, a_0),
        c_1 + _product(_product(carried, c_0), a_1.mT),
        j_0 + _product(_product(a_0.mT, j_1), _product(inverse, a_0)),
    )
    before = _delay(odd)
    carried = _product(a_0, _invert_complement(_product(before, j_0)))
    return _interleave(c_0 + _product(_product(carried, before), a_0.mT), odd, n)


def _invert_complement(matrix: Tensor) -> Tensor:
    """(I - matrix)⁻¹. Not by linalg.solve, which is wrong under jacfwd(jacfwd)."""
    if matrix.shape[-1] == 1:
        return (1 - matrix).reciprocal()
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.inv_ex(identity - matrix)[0]

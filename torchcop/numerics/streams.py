"""Counter-based random numbers: entry (i, j) depends on the seed, i and j alone.

torch's generators differ by device and by tensor size, and on the CPU read 32 bits of a seed.
This is the SplitMix64 mixer in int64 arithmetic, which wraps alike on every device.
"""

import hashlib
import numbers

import torch
from torch import Tensor

from torchcop.errors import InputError

_GOLDEN = 0x9E3779B97F4A7C15 - 2**64
_ROUNDS = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64))


def derive_seed(*parts: int | float | str) -> int:
    """A 128-bit seed that is a hash of `parts`. Equal numbers agree, whatever their type."""
    text = repr([_canonical(part) for part in parts])
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=16).digest(), "little")


def uniform(seed: int, rows: range | Tensor, n: int, device: torch.device | str = "cpu") -> Tensor:
    """Rows `rows` of an endless matrix of uniforms, strictly inside (0, 1): (len(rows), n)."""
    check_seed(seed)
    first, second = (half - 2**63 for half in divmod(derive_seed(seed), 2**64))
    if isinstance(rows, range):
        rows = torch.arange(rows.start, rows.stop, rows.step, device=device)
    key = _mix(_mix(rows * _GOLDEN + first) ^ second)
    bits = _mix(key[:, None] + torch.arange(1, n + 1, device=device) * _GOLDEN)
    return _shift(bits, 12).to(torch.float64).add_(0.5).mul_(2.0**-52)


def normal(seed: int, rows: range | Tensor, n: int, device: torch.device | str = "cpu") -> Tensor:
    # 2u - 1 is exact for these uniforms, so erfinv loses neither tail.
    return uniform(seed, rows, n, device).mul_(2).sub_(1).erfinv_().mul_(2**0.5)


def check_seed(seed: object) -> None:
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise InputError(f"seed = {seed!r} is not allowed: give a whole number.")


def _canonical(part: int | float | str) -> int | float | str:
    if isinstance(part, str):
        return part
    return int(part) if isinstance(part, numbers.Integral) or part % 1 == 0 else float(part)


def _shift(bits: Tensor, by: int) -> Tensor:
    """Logical right shift; `>>` alone would copy the sign."""
    return (bits >> by).bitwise_and_((1 << (64 - by)) - 1)


def _mix(bits: Tensor) -> Tensor:
    for by, multiplier in _ROUNDS:
        bits = _shift(bits, by).bitwise_xor_(bits).mul_(multiplier)
    return _shift(bits, 31).bitwise_xor_(bits)

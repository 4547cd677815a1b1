"""Which device to use, and how much work to give it at a time."""

import copy
import re
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchcop.errors import InputError

# On a CPU, a chunk's working tensors should stay in the last-level cache and still outweigh the
# cost of launching an operator.
_CPU_ELEMENTS = 2**18
# On a GPU, the bytes kept free for each element: its temporaries and their autograd tape.
_GPU_BYTES_PER_ELEMENT = 1024

# glibc hands large freed blocks back to the kernel, so every chunk would fault its pages in
# afresh. Freeing one block of nearly 32 MB raises that threshold to its maximum.
torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")


class Movable:
    """An immutable object whose tensor attributes can be copied to a device, once per job."""

    def to(self, device: torch.device) -> Self:
        moved = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor | Movable):
                setattr(moved, name, value.to(device))
        return moved


def resolve_device(name: str | torch.device) -> torch.device:
    name = str(name)
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if not re.fullmatch(r"cpu|meta|cuda(:(0|[1-9]\d{0,1}))?", name):
        raise InputError(f"device = {name} is not allowed: use auto, cpu, cuda or cuda:N.")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device = {name} is not available: torch sees {torch.cuda.device_count()} CUDA "
            "devices. Use cpu or auto."
        )
    return device


def rows_per_chunk(elements_per_row: int, device: torch.device) -> int:
    """How many rows to work on at once, when each puts so many elements in a working tensor."""
    budget = _CPU_ELEMENTS
    if device.type == "cuda":
        free, _ = torch.cuda.mem_get_info(device)
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        budget = (free + cached) // _GPU_BYTES_PER_ELEMENT
    return max(1, budget // max(1, elements_per_row))


def map_chunks(
    work: Callable[[slice], tuple[Tensor, ...]], n_rows: int, chunk_size: int
) -> tuple[Tensor, ...]:
    """Join `work` over slices of the rows. Running out of memory halves the chunk and goes on."""
    outputs: list[tuple[Tensor, ...]] = []
    done = 0
    while done < n_rows or not outputs:
        remaining = n_rows - done
        n_chunks = max(1, -(-remaining // chunk_size))
        size = -(-remaining // n_chunks)  # even chunks: a small last one wastes its launches
        try:
            outputs.append(work(slice(done, done + size)))
            done += size
        except torch.OutOfMemoryError:
            if size <= 1:
                raise
            chunk_size = size // 2
    if len(outputs) == 1:
        return outputs[0]
    return tuple(torch.cat(parts) for parts in zip(*outputs, strict=True))

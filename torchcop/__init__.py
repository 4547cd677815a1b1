"""Gaussian copula models for counts, fitted and diagnosed a whole batch at a time."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchcop.api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    # torch takes seconds to import, and `torchcop --help` has no need of it.
    from importlib import import_module

    if name.startswith("_") and name != "__all__":
        raise AttributeError(f"module 'torchcop' has no attribute {name!r}")
    api = import_module("torchcop.api")
    globals().update({public: getattr(api, public) for public in api.__all__}, __all__=api.__all__)
    if name not in globals():
        raise AttributeError(f"module 'torchcop' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return list(__getattr__("__all__"))

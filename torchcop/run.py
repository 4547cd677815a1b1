"""`python -m torchcop.run +grid=kappa`: the Hydra entry point. docs/runs.md has the keys."""

import gc
import os
import re
import shlex
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

import hydra
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException
from yaml import YAMLError

from torchcop.engine.config import Config, unknown_key
from torchcop.engine.launch import Lifecycle, run_job
from torchcop.errors import InputError

_PACKAGE = Path(__file__).resolve().parent
# conf/ is inside the package in a wheel, and beside it in a checkout.
_CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_EXTRAS = {"hydra/launcher/joblib": "joblib", "hydra/launcher/submitit_slurm": "slurm"}
_REMEDIES = {
    "converted to Integer": "; write a whole number in digits",
    "is not a ListConfig": "; write a list in brackets, as in [a,b]",
    "Cannot merge DictConfig with ListConfig": "; write KEY: VALUE lines, not a list",
}
_LAUNCHER_PACKAGES = ("joblib", "submitit")  # they raise when a job is refused or killed


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds as Ctrl-C does."""


def main(arguments: list[str] | None = None) -> int:
    """Run with these command-line arguments, and return the exit code."""
    arguments = sys.argv[1:] if arguments is None else arguments
    Lifecycle.folder, Lifecycle.needs_gathering = None, False
    try:
        with _command_line(arguments):
            _launch()
    except KeyboardInterrupt as stop:
        code = 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
        return _fail(f"Interrupted.{_how_to_continue(arguments)}", code)
    except (InputError, HydraException, OmegaConfBaseException) as error:
        return _fail(f"error: {_explain(error)}")
    except YAMLError as error:
        return _fail(f"error: a config file is not valid YAML: {error}")
    except UnicodeDecodeError as error:
        return _fail(f"error: a config file is not UTF-8 ({error.reason}); save it as UTF-8")
    except OSError as error:
        return _fail(f"error: {error}.{_how_to_continue(arguments)}")
    except SystemExit as stop:
        return _fail(f"error: {stop.code}") if isinstance(stop.code, str) else stop.code or 0
    except Exception as error:
        if type(error).__module__.partition(".")[0] not in _LAUNCHER_PACKAGES:
            raise
        return _fail(
            f"error: a job did not finish: {error}\n{_how_to_continue(arguments).lstrip()}"
        )
    if not arguments:
        print("That was one design point. Add +grid=kappa for the paper's table, or see --help.")
    return 0


def _launch() -> None:
    ConfigStore.instance().store(name="schema", node=Config)
    hydra.main(config_path=str(_CONF), config_name="config", version_base="1.3")(run_job)()
    if Lifecycle.folder and Lifecycle.needs_gathering:
        from torchcop.engine.gathering import gather

        gather(Lifecycle.folder)


@contextmanager
def _command_line(arguments: list[str]) -> Iterator[None]:
    """Hydra reads sys.argv, and hands exceptions on only under HYDRA_FULL_ERROR."""

    def terminate(number: int, frame: FrameType | None) -> None:
        raise _Terminated

    # Axes are checked against the model, so it need not matter whether the grid has one yet.
    arguments = [re.sub(r"^\+?(?=grid\.\w+=)", "++", argument) for argument in arguments]
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = ["torchcop.run", *arguments], "1"
    handler = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, handler)
        sys.argv = argv
        del os.environ["HYDRA_FULL_ERROR"]
        if full_error is not None:
            os.environ["HYDRA_FULL_ERROR"] = full_error


def _explain(error: BaseException) -> str:
    if isinstance(error, MissingConfigException):
        if extra := _EXTRAS.get(error.missing_cfg_file or ""):
            return f"this launcher is not installed; install torchcop with its [{extra}] extra"
        return str(error).split("Config search path:")[0].strip()
    cause = error.__cause__ or error.__context__
    if isinstance(error, HydraException) and isinstance(cause, OmegaConfBaseException):
        error = cause
    if not isinstance(error, OmegaConfBaseException):
        return str(error)
    key, parent = str(error.full_key), error.parent_node
    if isinstance(error, ConfigAttributeError | ConfigKeyError) and isinstance(parent, DictConfig):
        message = unknown_key(key, [str(name) for name in parent if name != "hydra"])
        is_open = "." in key and not re.fullmatch(r"model\.\w+|hydra\..*", key)
        return f"{message}. To add one, write +{key}=VALUE" if is_open else message
    reason = str(error).splitlines()[0]
    remedy = next((remedy for words, remedy in _REMEDIES.items() if words in reason), "")
    return f"{key or 'a config file'}: {reason.rstrip('.')}{remedy}"


def _how_to_continue(arguments: list[str]) -> str:
    if Lifecycle.folder is None or not Lifecycle.folder.is_dir():
        return ""
    folder = str(Lifecycle.folder)
    if not re.fullmatch(r"[\w./-]+", folder, re.ASCII):
        folder = '"' + folder.replace('"', r"\"") + '"'  # Hydra's quoting, inside the shell's
    kept = [a for a in arguments if not re.match(r"\+*hydra\.(run|sweep)\.dir=", a)]
    # argparse wants the overrides side by side, with no flag between them.
    ends = [i + 1 for i, argument in enumerate(kept) if re.match(r"~|[^-].*=", argument)]
    kept.insert(max(ends, default=len(kept)), f"hydra.run.dir={folder}")
    command = shlex.join([sys.executable, "-m", "torchcop.run", *kept])
    return f" Finished work is saved. To continue, run:\n  {command}"


def _fail(message: str, code: int = 1) -> int:
    print(message, file=sys.stderr)
    return code


if __name__ == "__main__":
    exit_code = main()
    gc.freeze()  # Python's last collection would spend most of a second on torch's objects
    sys.exit(exit_code)

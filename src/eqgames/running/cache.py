"""Keeping compiled programs on disk, from one process to the next."""

import os
import stat
from pathlib import Path

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from eqgames.core.checks import checked
from eqgames.core.warning import warn


@checked
def use_cache(folder: str | os.PathLike) -> None:
    """Keep all that JAX compiles from now on in a folder, so that a later process starts sooner.

    JAX runs the code that it finds there. A new folder is therefore made for you alone, and one
    that others can write to is warned of. Nothing is ever deleted; you may empty it at any time.

    Args:
        folder: Where to keep the programs, such as `"~/.cache/eqgames"`.

    Raises:
        OSError: If the folder cannot be made.

    Example:
        ```python
        import eqgames as eqg

        eqg.use_cache("compiled")
        ```
    """
    path = Path(folder).expanduser().absolute()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if os.name == "posix" and _is_open_to_others(path.stat()):
        warn(
            f"Others can write to {path}, and JAX will run the code that it finds there. "
            "Choose a folder of your own, and `chmod go-w` it.",
        )
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    reset_cache()  # JAX settles on a folder, or on none, when it first compiles.


def _is_open_to_others(status: os.stat_result) -> bool:
    return status.st_uid != os.getuid() or bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


def leave_cache() -> None:
    """Turn the cache off before CPU processes compile a shared program."""
    if jax.config.values["jax_compilation_cache_dir"]:
        warn(
            "CPU processes can hang when they reuse JAX's compilation cache, as they do on JAX "
            "0.12.1, so it is now off in this process. Unset JAX_COMPILATION_CACHE_DIR for them.",
        )
        jax.config.update("jax_compilation_cache_dir", None)
        reset_cache()

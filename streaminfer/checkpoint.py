"""Save a model to a file, and load it again. The format is versioned, checksummed and free of pickle."""

from __future__ import annotations

from typing import Any

from streaminfer._model import Model
from streaminfer._storage._contents import Contents, write
from streaminfer._storage._file import CheckpointFile, FilePath

__all__ = ["load", "save"]


def save(model: Model, path: FilePath) -> None:
    """Write `model` to `path`, whole or not at all. The file holds the newest raw rows.

    Parameters
    ----------
    model
        One of streaminfer's own estimators.
    path
        The file to write or replace.

    Raises
    ------
    CheckpointError
        If the file cannot be written or a run is using it. An earlier file stays as it was.
    """
    file = CheckpointFile(path)
    with file.locked():
        write(file, model)


def load(path: FilePath, **arguments: Any) -> Any:
    """The model that was saved at `path`, ready to go on learning.

    Parameters
    ----------
    path
        A file from `model.save`, `run(checkpoint=...)` or `streaminfer fit --checkpoint`.
    **arguments
        The constructor arguments that hold functions, which a checkpoint never stores: `loss`,
        `constraints` when one is a `NonlinearConstraint`, and `on_alarm` (None for no callback).
        The limits `max_terms`, `max_levels`, `max_groups` and `max_clusters` can be raised here too.

    Returns
    -------
    model
        An estimator of the saved class, with the saved settings and all that it had learned.

    Raises
    ------
    CheckpointError
        If the file is missing, damaged or of a newer format, or an argument is missing or is not the
        one that the model was saved with.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import streaminfer as si
    >>> model = si.LinearRegression("y ~ x")
    >>> model.learn_one({"x": 1.0, "y": 2.0})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(pathlib.Path(folder, "model.ckpt"))
    ...     si.load(pathlib.Path(folder, "model.ckpt")).n
    1
    """
    return Contents(CheckpointFile(path)).load(arguments)

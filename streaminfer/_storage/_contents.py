"""What a checkpoint holds, and the model that it stands for."""

from __future__ import annotations

import contextlib
import copy
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from streaminfer import __version__
from streaminfer._model import Model, core_of, set_tallies, tallies_of
from streaminfer._storage import _settings
from streaminfer._storage._container import MalformedError, pack
from streaminfer._storage._file import CheckpointFile
from streaminfer._storage._tree import Decoder, Encoder, UnstorableError
from streaminfer._text import did_you_mean, listing
from streaminfer.errors import CallableError, CheckpointError, StreamInferError


@dataclass(frozen=True)
class Progress:
    """How far a run has come: the source's position, and the passes made over the rows before it."""

    position: dict[str, Any]
    passes: int = 1
    where: str | None = None
    """The condition by which those rows were chosen."""


def write(file: CheckpointFile, model: Model, progress: Progress | None = None) -> None:
    """The caller holds the file's lock."""
    settings, model = _settings.describe(model), copy.copy(model)  # Other threads may go on teaching it.
    encoder = Encoder()
    try:
        manifest: dict[str, Any] = {
            "written_by": __version__,
            "model": encoder.encode(settings),
            "state": encoder.encode(core_of(model).export()),
            "source": progress and {"position": progress.position, "passes": progress.passes},
            "result": _result(model) if _needs_functions(settings) else None,
        }
        if progress and progress.where:
            manifest["source"]["where"] = progress.where
        if tallies := tallies_of(model):
            manifest["warnings"] = encoder.encode(tallies)
        pieces = list(pack(manifest, encoder.buffers, encoder.version))
    except UnstorableError as error:
        raise CheckpointError(f"Cannot write the checkpoint {file.name}: the model holds {error}.") from None
    except (TypeError, ValueError) as error:
        raise CheckpointError(f"Cannot write the checkpoint {file.name}: {error}.") from error
    file.write(pieces)


def _needs_functions(settings: _settings.Described) -> bool:
    return bool(_settings.omitted(settings, {"on_alarm": None}))


def _result(model: Model) -> list[list[Any]] | None:
    """Label, table and JSON of each snapshot, for showing a model whose functions are not at hand."""
    try:
        result = model.snapshot()
    except StreamInferError:
        return None
    snapshots = result if isinstance(result, dict) else {None: result}
    return [[label, str(snapshot), snapshot.to_dict()] for label, snapshot in snapshots.items()]


class Contents:
    """A checkpoint that has been read. A checksum shows only that the bytes are as they were written, so
    every failure to make sense of them is a refusal too."""

    def __init__(self, file: CheckpointFile) -> None:
        self.name = file.name
        with self.refusing():
            self._manifest, data = file.read()
            self._decoder = Decoder(data)
            self.settings: _settings.Described = self._decoder.decode(self._manifest["model"])
            if not isinstance(self.settings, _settings.Described):
                raise MalformedError("it names no model")
            self.omitted = _settings.omitted(self.settings, {})
            self.needs_functions = _needs_functions(self.settings)
            self.progress = _progress(self._manifest["source"])

    def load(self, given: Mapping[str, Any]) -> Model:
        """The saved model. `given` holds constructor arguments by name."""
        known = _settings.argument_names(self.settings)
        for name in given.keys() - known:
            raise CheckpointError(
                f"The model in {self.name} has no argument {name!r}.{did_you_mean(name, known)}"
            )
        if missing := _settings.omitted(self.settings, given):
            raise CheckpointError(
                f"The model in {self.name} was built on functions, which a checkpoint does not hold. "
                f"Pass them again: load(path, {listing([f'{name}=...' for name in missing])})."
            )
        with self.refusing("cannot be loaded with these arguments" if given else "is damaged"):
            model = _settings.build(self.settings, given)
        self.restore(model)
        return model

    def restore(self, model: Model) -> None:
        """Give `model`, which must have the saved settings, the saved state. Call it once."""
        wanted = _settings.describe(model)
        with self.refusing():
            if found := _settings.difference(self.settings, wanted):
                what = found.name if found.name in ("model", "formula") else f"{found.name} setting"
                raise CheckpointError(
                    f"The checkpoint {self.name} is for another {what} ({found.first}, not {found.second})."
                )
            # Decoded only now that the model has imported the modules that define its records.
            state = self._decoder.decode(self._manifest["state"])
            tallies = tuple(self._decoder.decode(self._manifest.get("warnings", [])))
            self._decoder.finish()
            before, earlier = core_of(model).export(), tallies_of(model)
            try:
                core_of(model).restore(state)
                set_tallies(model, tallies)
                _try_out(model)
            except BaseException:
                core_of(model).restore(before)
                set_tallies(model, earlier)
                raise

    def result(self) -> list[tuple[str | None, str, dict[str, Any]]]:
        """What `_result` stored for a model that needs functions."""
        with self.refusing():
            if not self._manifest["result"]:
                raise CheckpointError(f"{self.name} holds no result to show. Open it with streaminfer.load.")
            return [(label, str(text), dict(data)) for label, text, data in self._manifest["result"]]

    @contextlib.contextmanager
    def refusing(self, verdict: str = "is damaged") -> Iterator[None]:
        try:
            yield
        except (CheckpointError, CallableError, ImportError):
            raise
        except Exception as error:
            ours = isinstance(error, MalformedError | StreamInferError)
            cause = str(error) if ours else f"its content does not fit together ({type(error).__name__})"
            raise CheckpointError(f"The checkpoint {self.name} {verdict}: {cause.rstrip('.')}.") from error


def _progress(node: Any) -> Progress | None:
    match node:
        case None:
            return None
        case {"position": dict(position), "passes": int(passes)}:
            return Progress(position, passes, node.get("where"))
    raise MalformedError("its source position has an unknown form")


def _try_out(model: Model) -> None:
    """Fail now, and not at some later call, if the parts of the state do not belong together."""
    if not all(isinstance(count, Integral) and int(count) >= 0 for count in (model.n, model.skipped)):
        raise MalformedError("its row counts are not counts")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.snapshot()

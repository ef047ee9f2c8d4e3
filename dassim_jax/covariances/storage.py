"""A covariance as a file that runs no code when it is loaded.

The file is a NumPy .npz archive with no pickled member. Its "description" is JSON that names public classes and their
constructors' arguments or public fields, and refers to the arrays beside it.
"""

import json
import os
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from dassim_jax._arrays import all_finite, is_traced
from dassim_jax._files import require_readable, write_together
from dassim_jax._inputs import require_memory
from dassim_jax._layout import Layout
from dassim_jax._storable import Storable, storable_classes
from dassim_jax._tracing import is_own
from dassim_jax.covariances.covariance import INVALID, Covariance, require_covariance
from dassim_jax.covariances.length_checks import LengthWarning
from dassim_jax.errors import InputError

FORMAT_VERSION = 1

_DESCRIPTION = "dassim_covariance.npy"
"""The member by which such a file is known."""


def save(covariance: Covariance, path: str | os.PathLike) -> None:
    """Write a built-in covariance, or any sum, multiple or blocks of those, to a file for `load` or `--statistics`.

    Args:
        covariance: B, with known values. It may be trained.
        path: The file, which usually ends in .npz. It is written whole or not at all.

    Raises:
        InputError: A part holds code, as `Mapped` and your own classes do, or the values describe no covariance.
    """
    if is_traced(require_covariance(covariance, "What is saved")):
        raise InputError("A covariance is saved outside jit, vmap and grad, where its values are known.")
    arrays: dict[str, Any] = {}
    description = _described(covariance, arrays)
    with warnings.catch_warnings(action="ignore"):
        rebuilt = _built(description, arrays)  # A file that could not be loaded is never written.
    if not (all_finite(rebuilt) and _is_valid(rebuilt)):
        raise InputError(f"This covariance has values that are not finite, or that describe no covariance. {INVALID}")
    members = {"dassim_format_version": FORMAT_VERSION, _DESCRIPTION.removesuffix(".npy"): json.dumps(description)}

    def write(draft: Path) -> None:
        with draft.open("wb") as file:
            np.savez(file, **members, **arrays)

    write_together({Path(path): write})


def load(path: str | os.PathLike) -> Covariance:
    """Read what `save` wrote. It runs no code from the file, and its arrays are as precise as JAX is set to be.

    Raises:
        InputError: The file is missing, damaged, of another kind, or from a newer format.
    """
    if not Path(path).is_file():
        raise InputError(f"The covariance file {path} does not exist. Check the path.")
    if not is_saved_covariance(path):
        raise InputError(f"{path} is not a saved covariance, or is cut short. Give what covariances.save wrote.")
    try:
        with np.load(path, allow_pickle=False) as archive:
            require_readable(archive["dassim_format_version"].item(), FORMAT_VERSION, path)
            size = sum(member.file_size for member in archive.zip.infolist())
            require_memory(3 * size, "uint8", f"The covariance in {path}", "Use a machine with more memory.")
            description = json.loads(archive[_DESCRIPTION].item())
            # It warned of its lengths when it was first made.
            with warnings.catch_warnings(action="ignore", category=LengthWarning):
                return require_covariance(_built(description, archive), f"What {path} holds")
    except InputError:
        raise
    except (AttributeError, LookupError, OSError, RecursionError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged ({error!r}). Save the covariance again.") from error


def is_saved_covariance(path: str | os.PathLike) -> bool:
    """Whether a file is of the kind that `save` writes."""
    try:
        with zipfile.ZipFile(path) as archive:
            return _DESCRIPTION in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def _is_valid(covariance: Covariance) -> bool:
    """One that has no shape yet is judged by its constructor alone."""
    has_shape = covariance._known_layout is not None
    return not has_shape or bool(covariance.is_valid())


def _described(value: Any, arrays: dict[str, Any]) -> Any:
    """A value as JSON. Its arrays are added to `arrays`, under the names by which the JSON refers to them."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        name = f"array_{len(arrays)}"
        arrays[name] = np.asarray(value)
        return {"array": name}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) in (list, tuple):
        return {type(value).__name__: [_described(item, arrays) for item in value]}
    if type(value) is dict:
        return {"dict": [[_described(key, arrays), _described(item, arrays)] for key, item in value.items()]}
    if not (isinstance(value, Storable) and is_own(value)):
        raise InputError(
            f"This covariance holds a {type(value).__name__}, which is code, and such a file holds only numbers. Save "
            "it with equinox.tree_serialise_leaves, and load that into one that your program builds again."
        )
    arguments = {name: _described(argument, arrays) for name, argument in value._arguments().items()}
    description = {"class": type(value).__name__, "arguments": arguments}
    if isinstance(value, Covariance) and value._bound is not None:
        description["state"] = _described(_shapes_of(value._bound), arrays)
    return description


def _built(description: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The inverse of `_described`."""
    match description:
        case {"array": name}:
            return arrays[name]
        case {"list": items}:
            return [_built(item, arrays) for item in items]
        case {"tuple": items}:
            return tuple(_built(item, arrays) for item in items)
        case {"dict": pairs}:
            return {_built(key, arrays): _built(item, arrays) for key, item in pairs}
        case {"class": name, "arguments": arguments}:
            if name not in storable_classes():
                raise InputError(f"The covariance has a part of the unknown class {name!r}. Upgrade dassim-jax.")
            values = {key: _built(argument, arrays) for key, argument in arguments.items()}
            built = storable_classes()[name]._from_arguments(values)
            if "state" in description and isinstance(built, Covariance):
                return built._bind(_layout_from(_built(description["state"], arrays)))
            return built
        case _:
            return description


def _shapes_of(layout: Layout) -> PyTree:
    """A state of this layout with each array as text, such as "float64 20 30"."""
    return layout.treedef.unflatten(" ".join(map(str, [layout.dtype, *shape])) for shape in layout.shapes)


def _layout_from(shapes: PyTree) -> Layout:
    def abstract(text: str) -> jax.ShapeDtypeStruct:
        dtype, *shape = text.split()
        return jax.ShapeDtypeStruct(tuple(map(int, shape)), jax.dtypes.canonicalize_dtype(dtype))

    return Layout.of(jax.tree.map(abstract, shapes))

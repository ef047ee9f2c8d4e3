"""The file from which an interrupted cycle goes on."""

import hashlib
import importlib.metadata
import os
import re
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from dassim_jax._files import require_readable, write_together
from dassim_jax.errors import InputError, warn

FORMAT_VERSION = 1


class RestartFile:
    """NumPy's .npz: the format version, the inputs' fingerprint, the packages' versions, and the run's arrays."""

    def __init__(self, path: str | os.PathLike, inputs: PyTree):
        # The structure spells out every class, setting and traced program. Only addresses change between runs.
        digest = hashlib.sha256(re.sub("0x[0-9a-f]+", "", str(jax.tree.structure(inputs))).encode())
        self.path = Path(path)
        self.versions = " ".join(map(importlib.metadata.version, ["dassim-jax", "jax", "equinox"]))
        if not self.path.parent.is_dir() or not os.access(self.path.parent, os.W_OK):
            raise InputError(f"The folder of {path} does not exist or is not writable. Choose another restart file.")
        for leaf in jax.tree.leaves(inputs):
            is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            digest.update(np.asarray(jax.random.key_data(leaf) if is_key else leaf).tobytes())
        self.fingerprint = digest.hexdigest()

    def read(self, like: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree] | None:
        """What `write` was given. The second part's first axes may be of any length."""
        if not self.path.exists():
            return None
        remedy = "Delete it to start afresh, or name another restart file."
        try:
            with np.load(self.path, allow_pickle=False) as file:
                version, stored = int(file["dassim_format_version"]), dict(file)
        except (EOFError, KeyError, OSError, TypeError, ValueError, zipfile.BadZipFile) as error:
            raise InputError(f"{self.path} is not the restart file of a cycle. {remedy}") from error
        require_readable(version, FORMAT_VERSION, self.path)
        leaves = [stored[name] for i in range(len(stored)) if (name := f"arr_{i}") in stored]
        (expected, structure), whole = jax.tree.flatten(like), len(jax.tree.leaves(like[0]))
        shapes = [[(x.shape[i >= whole :], x.dtype) for i, x in enumerate(found)] for found in (leaves, expected)]
        is_comparable = str(stored.get("versions")) == self.versions
        if shapes[0] != shapes[1] or (is_comparable and str(stored.get("fingerprint")) != self.fingerprint):
            raise InputError(f"{self.path} is from a cycle with other inputs or settings. {remedy}")
        if not is_comparable:
            warn(f"{self.path} is from other versions, so only its shapes could be checked.")
        return structure.unflatten(map(jnp.asarray, leaves))

    def write(self, contents: tuple[PyTree, PyTree]) -> None:
        """The earlier file stays until the new one is whole."""
        about = {"dassim_format_version": FORMAT_VERSION, "fingerprint": self.fingerprint, "versions": self.versions}

        def save(draft: Path) -> None:
            with draft.open("wb") as file:  # Given a name, NumPy would add its own suffix.
                np.savez(file, *jax.tree.leaves(contents), **about)

        write_together({self.path: save})

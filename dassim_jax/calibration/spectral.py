"""A global B from samples of its error: the balance, the standard deviations, and the spectra, in that order."""

import contextlib
import math
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any, Literal, NamedTuple

import equinox as eqx
import numpy as np

from dassim_jax._constants import EARTH_RADIUS
from dassim_jax.calibration.regression import regress
from dassim_jax.calibration.samples import UNNAMED, Fields, errors_of
from dassim_jax.covariances import Blocks, Covariance, Multivariate, RegressedBalance, Spherical
from dassim_jax.covariances.spectra import multiplicity
from dassim_jax.errors import InputError
from dassim_jax.grids import Harmonics, LatLon
from dassim_jax.grids.harmonics import largest_truncation, require_global
from dassim_jax.logarithms import PREFIX

Pattern = Literal["constant", "zonal", "map"]

_POTENTIALS = ("psi", "chi")
_MASS = ("t", "ps", "z")

_SMOOTHING = 600e3
"""The length of the Gaussian that smooths the variances."""

_DEFAULT_TRUNCATION = 255


class Calibrated(NamedTuple):
    """The blocks of B, as they are stored. Their variables are the unbalanced ones."""

    grid: LatLon
    std: Fields
    """With shape (levels, latitudes, longitudes). Where it does not vary along one of the last two, that is 1."""
    spectra: dict[tuple[str, ...], np.ndarray]
    """For each group of correlated variables, (T + 1, K, K) with unit variances."""
    balance: RegressedBalance | None
    samples: int

    def covariance(self) -> Covariance:
        def block(names: tuple[str, ...], named: bool) -> Spherical:
            std, spectrum = {name: self.std[name] for name in names}, self.spectra[names]
            if named:
                levels = {name: len(x) if x.ndim == 3 else None for name, x in std.items()}
                return Spherical(self.grid, std=std, spectrum=spectrum, variables=levels)
            (own,) = std.values()
            return Spherical(self.grid, std=own, spectrum=spectrum if own.ndim == 3 else spectrum[:, 0, 0])

        if len(self.spectra) == 1 and "psi" not in self.std:
            return block(next(iter(self.spectra)), UNNAMED not in self.std)
        blocks = Blocks({"+".join(names): block(names, len(names) > 1) for names in self.spectra})
        return Multivariate(self.grid, blocks, self.balance) if "psi" in self.std else blocks


def from_samples(
    grid: LatLon,
    samples: Any,
    *,
    scale: float = 1.0,
    truncation: int | None = None,
    std_pattern: Pattern = "zonal",
    coupled: bool | None = None,
    band: float = 10.0,
    logarithms: Sequence[str] = ("q",),
) -> Covariance:
    """Estimate a global B from an ensemble, or from pairs of forecasts.

    With "u" and "v" among the variables it is a `Multivariate` with a regressed balance, and otherwise non-separable
    `Spherical`. The samples are read once and one at a time, and their harmonics wait in a temporary file. There may
    be fewer samples than levels: neighboring wavenumbers then share their correlations.

    Args:
        grid: A global grid.
        samples: One ensemble, as any iterable of states or with the members along a first axis; or `Ensembles`; or
            `Pairs`. A state is a field, or a dict of them, each of shape grid.shape or (levels, *grid.shape).
        scale: A factor on the variances. To find it from the innovations instead, see `fit_scales`.
        truncation: T. The default is the largest that the grid resolves, up to 255.
        std_pattern: How each level's std varies: "constant", "zonal" with latitude alone, or as a "map".
        coupled: Whether the unbalanced variables are correlated with each other. By default all are where there is
            no wind, and else only "t", "ps" and "z".
        band: The width of the balance's bands, in degrees.
        logarithms: The variables that stay positive, and that B therefore calls "log_NAME".
    """
    options = {"scale": scale, "truncation": truncation, "std_pattern": std_pattern, "coupled": coupled, "band": band}
    return calibrate(grid, errors_of(samples, grid.shape, logarithms), **options).covariance()


def calibrate(
    grid: LatLon,
    errors: Iterable[Fields],
    *,
    scale: float,
    truncation: int | None,
    std_pattern: Pattern,
    coupled: bool | None,
    band: float,
) -> Calibrated:
    """`from_samples`, for independent errors with a mean of zero."""
    if std_pattern not in ("constant", "zonal", "map") or not (0 < scale < math.inf and band > 0) or truncation == 0:
        raise InputError("Give std_pattern as constant, zonal or map, and a positive scale, band and truncation.")
    require_global(grid)
    harmonics = Harmonics(
        grid, truncation=min(largest_truncation(grid), _DEFAULT_TRUNCATION) if truncation is None else truncation
    )
    with _stored(harmonics, errors) as store:
        targets = [name for name in store.names if name != "psi" and not name.startswith(PREFIX)]
        balance = regress(grid, store.fields(), targets, band) if "psi" in store.names else None
        patterns = _patterns(harmonics, store.fields(balance), std_pattern)
        spectra = _spectra(harmonics, store.fields(balance), patterns, _groups(store.names, coupled))
    stds = {}
    for names, sums in spectra.items():
        spectra[names], sizes = _regularized(sums, store.count)
        counts = [math.prod(patterns[name].shape[:-2]) for name in names]
        for name, size in zip(names, np.split(sizes, np.cumsum(counts)[:-1]), strict=True):
            stds[name] = math.sqrt(scale) * size.reshape(*patterns[name].shape[:-2], 1, 1) * patterns[name]
    if not any(np.any(values) for values in stds.values()):
        raise InputError("The samples are all the same, and so show no error. Give different members or forecasts.")
    return Calibrated(grid, stds, spectra, balance, store.count)


class _Store:
    """The samples' harmonics, with the wind as ψ and χ, to be read again and again."""

    def __init__(self, harmonics: Harmonics, file: IO[bytes]):
        self.harmonics, self.file, self.names, self.count = harmonics, file, [], 0

    def add(self, error: Fields) -> None:
        if ("u" in error) != ("v" in error) or set(_POTENTIALS) & set(error):
            raise InputError("Give the wind as both 'u' and 'v', or not at all. 'psi' and 'chi' are found from them.")
        found = (
            dict(zip(_POTENTIALS, self.harmonics.potentials(error["u"], error["v"]), strict=True))
            if "u" in error
            else {}
        )
        found |= {name: self.harmonics.analyze(field) for name, field in error.items() if name not in ("u", "v")}
        self.names, self.count = self.names or list(found), self.count + 1
        try:
            for name in self.names:
                np.save(self.file, np.asarray(found[name], np.float32))
        except OSError as problem:
            raise InputError(
                f"The samples do not fit in {tempfile.gettempdir()} ({problem.strerror}). Set TMPDIR to a folder "
                "with more room, or lower the truncation."
            ) from problem

    def fields(self, balance: RegressedBalance | None = None) -> Iterator[Fields]:
        """On the grid, less their balanced parts."""
        self.file.seek(0)
        for _ in range(self.count):
            coefficients = {name: np.load(self.file).astype(float) for name in self.names}
            fields = {name: self.harmonics.synthesize(values) for name, values in coefficients.items()}
            shapes = {name: field.shape for name, field in fields.items()}
            parts = (
                {}
                if balance is None
                else _balanced(balance, self.harmonics, fields["psi"], coefficients["psi"], shapes)
            )
            yield {name: np.asarray(field, float) - np.asarray(parts.get(name, 0)) for name, field in fields.items()}


_balanced = eqx.filter_jit(RegressedBalance._parts)


@contextlib.contextmanager
def _stored(harmonics: Harmonics, errors: Iterable[Fields]) -> Iterator[_Store]:
    with tempfile.SpooledTemporaryFile(2**26) as file:
        store = _Store(harmonics, file)
        for error in errors:
            store.add(error)
        if not store.count:
            raise InputError("There are no samples. Give an ensemble of two or more members, or a pair of forecasts.")
        yield store


def _patterns(harmonics: Harmonics, samples: Iterable[Fields], kind: Pattern) -> Fields:
    """How each level's std varies over the globe, around 1.

    A potential's own variance lies in a few planetary waves, so its pattern is that of its wind.
    """
    totals: Fields = {}
    for sample in samples:
        for name, field in sample.items():
            parts = [field]
            if name in _POTENTIALS and kind != "constant":
                coefficients = np.asarray(harmonics.analyze(field))
                parts = harmonics.winds(coefficients, np.zeros_like(coefficients))
            totals[name] = totals.get(name, 0) + np.sum(np.asarray(parts, float) ** 2, axis=0)
    n, m = harmonics.wavenumbers
    kept = (
        np.exp(-n * (n + 1) / 2 * (_SMOOTHING / EARTH_RADIUS) ** 2)
        * {"constant": n == 0, "zonal": m == 0, "map": 1}[kind]
    )
    rows, columns = {"constant": (1, 1), "zonal": (None, 1), "map": (None, None)}[kind]

    def pattern(total: np.ndarray) -> np.ndarray:
        mean = total.mean(axis=(-2, -1), keepdims=True)
        relative = np.divide(total, mean, where=mean > 0, out=np.ones_like(total))
        smooth = np.asarray(harmonics.synthesize(kept * np.asarray(harmonics.analyze(relative))), float)
        return np.sqrt(np.maximum(smooth, 1e-3))[..., :rows, :columns]

    return {name: pattern(total) for name, total in totals.items()}


def _groups(names: list[str], coupled: bool | None) -> list[tuple[str, ...]]:
    if coupled or (coupled is None and "psi" not in names):
        return [tuple(names)]
    together = tuple(name for name in names if name in _MASS and coupled is None)
    return [(name,) for name in names if name not in together] + [together] * bool(together)


def _spectra(
    harmonics: Harmonics, samples: Iterable[Fields], patterns: Fields, groups: list[tuple[str, ...]]
) -> dict[tuple[str, ...], np.ndarray]:
    """For each total wavenumber, the sums of products over its harmonics and the samples."""
    sums: dict[tuple[str, ...], np.ndarray] = {}
    starts = np.arange(1, harmonics.truncation + 1) ** 2
    for sample in samples:
        for names in groups:
            rows = np.vstack([np.asarray(harmonics.analyze(sample[name] / patterns[name]), float) for name in names])
            sums[names] = sums.get(names, 0) + np.array([part @ part.T for part in np.split(rows, starts, axis=1)])
    return sums


def _regularized(sums: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum with unit variances, and the stds that it was divided by.

    A wavenumber with too few degrees of freedom for its K × K correlations pools them with its neighbors'. It keeps
    its own variances.
    """
    n = np.arange(len(sums))
    freedom, variances = samples * multiplicity(n[-1]), np.einsum("nkk->nk", sums)
    scales = np.sqrt(np.where(variances > 0, variances, np.inf))
    weighted = freedom[:, None, None] * sums / scales[:, :, None] / scales[:, None]
    pooled = np.empty_like(sums)
    for i in n:
        nearest = np.argsort(np.abs(n - i), kind="stable")
        pool = nearest[: 1 + np.searchsorted(np.cumsum(freedom[nearest]), 100 + 20 * sums.shape[1])]
        pooled[i] = weighted[pool].sum(axis=0) / freedom[pool].sum()
    sizes = np.sqrt(variances.sum(axis=0) / samples)
    amplitudes = np.sqrt(variances / freedom[:, None]) / np.where(sizes > 0, sizes, 1)
    return pooled * amplitudes[:, :, None] * amplitudes[:, None], sizes

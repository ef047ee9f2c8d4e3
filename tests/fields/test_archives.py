"""Gridded files that are packed, damaged, or of a format that is not read."""

import bz2
import gzip
import io
import json
import lzma
import subprocess
import sys
import tarfile
import tempfile
import zipfile

import netCDF4
import numpy as np
import pytest
import xarray as xr

from dassim_jax import InputError, fields
from dassim_jax.fields.reading import archives
from dassim_jax.fields.reading.archives import unpacked
from dassim_jax.fields.reading.gridded import read_std_map, read_terrain
from tests.fields.gridded_files import assert_known, known, known_message

LAT, LON = xr.DataArray([40.0, 41, 42], dims="lat"), xr.DataArray([0.0, 1, 2, 3], dims="lon")
FORECAST = xr.Dataset({"t2m": known(LAT, LON)}, {"lat": LAT, "lon": LON})


def netcdf(dataset=FORECAST):
    return bytes(dataset.to_netcdf(engine="scipy"))


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def tarred(members):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w") as archive:
        for name, member in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(member)
            archive.addfile(entry, io.BytesIO(member))
    return content.getvalue()


PACKINGS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda x: zipped({"README.txt": "GRIB", "a/data": x, "__MACOSX/a/._data": b"\0\5", "licence.pdf": "%PDF-1"}),
    "bzip2 in zip": lambda x: zipped({"../../data.bz2": bz2.compress(x)}),
    "tar in gzip": lambda x: gzip.compress(tarred({"./data": x})),
}


@pytest.fixture
def saved(tmp_path, monkeypatch):
    """Saves a download under a misleading name. Afterward nothing is left beside it, or in the temporary folder."""
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))

    def save(content, name="download.nc"):
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    yield save
    assert len(list(tmp_path.rglob("*"))) == 2


@pytest.mark.parametrize("pack", PACKINGS.values(), ids=PACKINGS)
def test_any_packing_around_any_format(pack, saved):
    for content in (netcdf(), known_message()):
        path = saved(pack(content))
        for reader in (fields.read_background, read_terrain, read_std_map, fields.read_statistics):
            assert_known(reader(path), "t2m")
        with fields.read_background(path, lazy=True) as dataset:
            assert_known(dataset, "t2m")


@pytest.mark.parametrize("pack", PACKINGS.values(), ids=PACKINGS)
def test_a_packed_file_that_is_cut_is_refused_by_the_users_name(pack, saved):
    for content in (pack(netcdf())[:-3], pack(netcdf()[:-3]), pack(known_message()[:-3])):
        path = saved(content)
        with pytest.raises(InputError, match="cut short") as raised:
            fields.read_background(path, lazy=True)
        assert str(path) in str(raised.value)
        assert "temporary" not in str(raised.value)


def test_a_tar_that_is_cut_between_its_members_is_refused(saved):
    content = tarred({"a": known_message(), "b": known_message(changes={"step": 6})})
    assert fields.read_background(saved(content)).sizes["step"] == 2
    with pytest.raises(InputError, match="cut short"):
        fields.read_background(saved(content[:1024]))


@pytest.mark.parametrize(("folder", "version"), [("", 2), ("forecast.zarr/", 3)])
def test_a_zipped_zarr_store(folder, version, saved, tmp_path_factory):
    store = tmp_path_factory.mktemp("store")
    FORECAST.to_zarr(store, consolidated=False, zarr_format=version)
    members = {f"{folder}{path.relative_to(store)}": path.read_bytes() for path in store.rglob("*") if path.is_file()}
    assert_known(fields.read_background(saved(zipped(members))), "t2m")


def test_members_with_other_variables_or_times_become_one_dataset(saved):
    def at(hour, name, units="hours since 2024-01-01"):
        dataset = (FORECAST + hour).rename(t2m=name).expand_dims(time=[hour])
        dataset["time"].attrs["units"] = units
        return netcdf(dataset)

    members = {"a": at(6, "t2m"), "b": at(0, "t2m"), "c": at(0, "tp"), "d": at(6, "tp"), "notes.txt": "Made by hand."}
    dataset = fields.read_background(saved(zipped(members)))
    assert_known(dataset.isel(time=0), "t2m")
    assert_known(dataset.isel(time=1) - 6, "tp")
    for other in (at(6, "t2m", "hours since 2025-01-01"), at(6, "tp"), netcdf(FORECAST.assign(t2m=FORECAST.t2m + 1))):
        with pytest.raises(InputError, match=r"'a in .*do not make one dataset.*Unpack the archive"):
            fields.read_background(saved(zipped({"a": at(0, "t2m"), "b": other})))
    with pytest.warns(UserWarning, match=r"b\.nc in .* is empty, and was not read"):
        fields.read_background(saved(zipped({"a.nc": netcdf(), "b.nc": b""})))


def test_a_packed_summary_is_read(saved):
    assert fields.read_statistics(saved(gzip.compress(json.dumps({"a": 1}).encode()), "summary.json.gz")) == {"a": 1}


@pytest.mark.parametrize(
    ("content", "description"),
    [
        (b"", "empty"),
        (b"\n<!DOCTYPE html><title>Log in</title>", "a web page"),
        (b"\x0e\x03\x13\x01\0", "HDF4"),
        (b"\x28\xb5\x2f\xfd\0", "compressed with Zstandard"),
        (bytes(range(200)), "of an unknown format"),
        (gzip.compress(b"lat,lon\n1,2"), "text"),
        (zipped({"xl/workbook.xml": ""}), "Excel"),
        (zipped({"b.npy": ""}), "a NumPy archive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(content, description, saved):
    with pytest.raises(InputError, match=f"download.nc is {description}, and not NetCDF"):
        fields.read_background(saved(content))


def test_what_is_unpacked_is_limited(saved, monkeypatch):
    content = netcdf()
    for _ in range(6):
        content = gzip.compress(content)
    with pytest.raises(InputError, match="packed more than 5 times"):
        fields.read_background(saved(content))
    monkeypatch.setattr(archives, "MOST_UNPACKED", 1000)
    with pytest.raises(InputError, match="more than 1,000 bytes"), unpacked(saved(zipped({"a": bytes(1001)})), "any"):
        pass


@pytest.mark.exhaustive
def test_a_lazy_dataset_that_is_never_closed_leaves_nothing(saved, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path / "temporary"))
    program = "import sys; from dassim_jax import fields; kept = fields.read_background(sys.argv[1], lazy=True)"
    subprocess.run([sys.executable, "-c", program, saved(gzip.compress(netcdf()))], check=True)


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("records", [None, 1, 3])
@pytest.mark.parametrize("types", [["f4"], ["i2"], ["f8", "i1"], ["i2", "S1", "f4"]])
def test_a_netcdf_file_that_lacks_one_byte_of_a_value_is_refused(format, records, types, saved):
    path = saved(b"")
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.setncatts({"title": "seven..", "numbers": np.array([1, 2, 3], "i2")})
        file.createDimension("time", None if records else 2)
        file.createDimension("cell", 5)
        file.createVariable("cell", "i2", "cell")[:] = range(5)
        for number, kind in enumerate(types):
            variable = file.createVariable(f"v{number}", kind, ("time", "cell"))
            variable.units = "K"
            variable[:] = np.frombuffer(b"U" * 5 * (records or 2) * np.dtype(kind).itemsize, kind).reshape(-1, 5)
    content = path.read_bytes()
    end = len(content) if format == "NETCDF4" else content.rindex(b"U") + 1  # Only padding follows.
    assert len(fields.read_background(saved(content[:end]))) == len(types)
    for size in (end - 1, 40):
        with pytest.raises(InputError, match="cut short"):
            fields.read_background(saved(content[:size]))

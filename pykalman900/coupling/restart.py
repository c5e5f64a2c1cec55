"""Where a black-box model keeps its state: fields in its restart files."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pykalman900._runtime.arrays import Array, whole_number
from pykalman900._runtime.reprs import short_repr
from pykalman900._runtime.warnings import warn_no_effect
from pykalman900.coupling.text_restart import TextField
from pykalman900.errors import InputError
from pykalman900.io.netcdf.lock import LIBRARY_LOCK

if TYPE_CHECKING:
    from pykalman900.io.netcdf.variables import Layout

_FORMATS = ("netcdf", "unformatted", "binary", "text")
_OPTIONS_OF_FORMATS = {
    **dict.fromkeys(["name", "shape", "offset", "fill_value"], _FORMATS[1:]),
    "dtype": ("unformatted", "binary"),
    "record": ("unformatted",),
    "number_format": ("text",),
    "skip_columns": ("text",),
}


@dataclass(frozen=True)
class Restart:
    """Fields of a black-box model's state, in one file of its template folder.

    Parameters
    ----------
    path : str
        The file, within that folder. Its name may have placeholders, as in
        ``"rst_{{time:%Y-%m-%d_%H}}.nc"``. The template then has that of step 0.
    format : {"netcdf", "unformatted", "binary", "text"}, default "netcdf"
        ``"unformatted"`` is Fortran's sequential form.
    variables : sequence of str
        NetCDF: the variables that belong to the state.
    name : str, default "state"
        The other formats hold one field, which gets this name.
    shape : sequence of int, optional
        Of that field, in C order: the reverse of its Fortran declaration. By default it is flat,
        and runs to the end of the record or the file.
    dtype : str, default "f8"
        Of unformatted and binary values, such as ``"f4"``, or ``">f8"`` for big-endian.
    record : int, default 1
        Unformatted: the record that holds the field, counted from 1.
    offset : int, default 0
        What comes before the field: bytes of the record or of a binary file, or lines of text.
    fill_value : float, optional
        Cells that have it in the template are not part of the state. NetCDF states its own.
    number_format : str, optional
        Text: for a model that reads fixed columns, a Python format such as ``"16.8E"``.
    output : str, optional
        The file that the model writes, if that is not the one that it reads.
    skip_columns : int, default 0
        Text: the words at the start of each row that are no values, such as a date or a label.
        Text in quotes is one word. They stay as they are.

    Examples
    --------
    For a model that does ``write (unit) step`` and then ``write (unit) c``, with ``real c(30,
    20)``:

    >>> pk.Restart("restart.bin", format="unformatted", record=2, shape=(20, 30), dtype="f4")
    Restart(path='restart.bin', format='unformatted', shape=(20, 30), dtype='f4', record=2)
    """

    path: str
    _: KW_ONLY
    format: str = "netcdf"
    variables: Sequence[str] = ()
    name: str = "state"
    shape: Sequence[int] | None = None
    dtype: str = "f8"
    record: int = 1
    offset: int = 0
    fill_value: float | None = None
    number_format: str | None = None
    output: str | None = None
    skip_columns: int = 0

    def __post_init__(self) -> None:
        if self.format not in _FORMATS:
            raise InputError(f"format must be one of {', '.join(_FORMATS)}, not {self.format!r}.")
        if isinstance(self.variables, str):
            object.__setattr__(self, "variables", (self.variables,))
        if (self.format == "netcdf") != bool(self.variables):
            raise InputError(
                f"{self.path}: a NetCDF restart needs variables, and another format takes a name."
            )
        for file in (self.path, self.output or self.path):
            check_inside(file)
        whole_number(self.record, "record", 1)
        whole_number(self.offset, "offset", 0, 2**62)
        whole_number(self.skip_columns, "skip_columns", 0)
        for extent in self.shape or ():
            whole_number(extent, "each extent of shape", 1)
        try:
            real = np.dtype(self.dtype).kind == "f" and bool(format(1.0, self.number_format or ""))
        except (TypeError, ValueError):
            real = False
        if not real:
            raise InputError(f"{self.path}: dtype or number_format does not describe real numbers.")
        for option, formats in _OPTIONS_OF_FORMATS.items():
            if self.format not in formats and not np.array_equal(
                getattr(self, option), getattr(Restart, option)
            ):
                reason = f"the format is {self.format}, and it belongs to {' and '.join(formats)}"
                warn_no_effect(f"{option} of the restart {self.path}", reason)

    def __repr__(self) -> str:
        values = {field: getattr(self, field.name) for field in dataclasses.fields(self)}
        given = {field.name: value for field, value in values.items() if value != field.default}
        return short_repr(self, **given)


class FieldTemplate(NamedTuple):
    """One field of a restart file."""

    values: Array  # with NaN in the mask
    layout: Layout
    unit: str


def check_inside(file: str) -> None:
    """Refuse a path that leads out of the template folder."""
    if Path(file).is_absolute() or ".." in Path(file).parts:
        raise InputError(f"{file} must be a path within the template folder.")


def read_fields(restart: Restart, file: Path) -> dict[str, FieldTemplate]:
    """Return the state's fields in this file, by name."""
    from pykalman900.io.netcdf import files, variables

    if restart.format == "netcdf":
        with LIBRARY_LOCK, files.opened(file) as dataset, files.naming(file):
            found = {name: variables.Variable(dataset, name, file) for name in restart.variables}
            return {
                name: FieldTemplate(own.decode(own.stored[...]), own.layout, own.unit)
                for name, own in found.items()
            }
    try:
        content = file.read_bytes()
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from None
    values: Array
    if restart.format == "text":
        values = _text_field(restart, file, content).values()
    else:
        start, count = _binary_span(restart, file, content)
        values = np.frombuffer(content, restart.dtype, count, start)
    values = values.reshape(restart.shape or -1).astype(values.dtype.newbyteorder("="))
    if restart.fill_value is not None:
        values[values == restart.fill_value] = np.nan
    dims = tuple(f"{restart.name}_axis_{axis}" for axis in range(values.ndim))
    return {restart.name: FieldTemplate(values, variables.Layout(dims, values.shape, {}), "")}


def write_fields(restart: Restart, file: Path, fields: dict[str, Array]) -> int:
    """Replace the cells that are not NaN, and nothing else. Returns how many were out of range."""
    from pykalman900.io.netcdf import files, variables

    cut = 0
    if restart.format == "netcdf":
        with LIBRARY_LOCK, files.opened(file, True) as dataset, files.naming(file, True):
            for name in restart.variables:
                variable = variables.Variable(dataset, name, file)
                variable.stored[...], outside = variable.encode(fields[name], variable.stored[...])
                cut += outside
        return cut
    content, values = bytearray(file.read_bytes()), fields[restart.name].ravel()
    if restart.format == "text":
        content = _text_field(restart, file, bytes(content)).replaced(values, restart.number_format)
    else:
        start, count = _binary_span(restart, file, content)
        np.copyto(
            np.frombuffer(content, restart.dtype, count, start), values, where=~np.isnan(values)
        )
    with files.naming(file, writing=True):
        file.write_bytes(content)
    return cut


def write_time(file: Path, time: str) -> None:
    """Set the time of a NetCDF restart, in the way of its convention."""
    from pykalman900.grids import conventions, records
    from pykalman900.io.netcdf import files

    moment: Any = records.utc_moment(time).item()
    with LIBRARY_LOCK, files.opened(file, True) as dataset, files.naming(file, True):
        conventions.convention_of(dataset).set_time(dataset, moment)


def _text_field(restart: Restart, file: Path, content: bytes) -> TextField:
    count = None if restart.shape is None else math.prod(restart.shape)
    return TextField(file, content, restart.offset, restart.skip_columns, count)


def _binary_span(restart: Restart, file: Path, content: Any) -> tuple[int, int]:
    """The field's first byte, and the number of its values."""
    dtype, start, end = np.dtype(restart.dtype), 0, len(content)
    if restart.format == "unformatted":
        end = -4
        for record in range(1, restart.record + 1):
            marker, start = content[end + 4 : end + 8], end + 8
            end = start + int.from_bytes(marker, "big" if dtype.str[0] == ">" else "little")
            if len(marker) < 4 or content[end : end + 4] != marker:
                raise InputError(
                    f"{file} has no whole record {record}. Is it truncated, or of the other byte "
                    "order? Records must be under 2 GB, with 4-byte markers."
                )
    start += restart.offset
    room, spare = divmod(end - start, dtype.itemsize)
    count = room if restart.shape is None else math.prod(restart.shape)
    if not 0 < count <= room or (spare and restart.shape is None):
        raise InputError(
            f"{file} has {max(end - start, 0):,} bytes for {restart.name}, which do not fit its "
            f"shape and {dtype.itemsize}-byte values. Is it truncated? Check dtype and offset."
        )
    return start, count

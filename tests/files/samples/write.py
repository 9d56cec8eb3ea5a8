"""Write the sample files, whose rows are made up. Needs `pip install pyreadstat xlwt`."""

import ctypes
import datetime
import math
from pathlib import Path

import xlwt
from pyreadstat import _readstat_writer

HERE = Path(__file__).parent
TRIAL = {
    "time": [5, 3, 0, 2.5, 9, 4],
    "status": [1, 0, 1, 1, 0, 1],
    "age": [50, math.nan, -1.25, 43, 55, 66],
    "arm": ["b", "a", "", "é", "b", "a"],
    "entry": [21915, 21916, math.nan, 0, -1, 21946],  # days since 1960
}
_STRING, _DOUBLE = 0, 5
_Sink = ctypes.CFUNCTYPE(ctypes.c_ssize_t, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p)


def sas(columns, kind, formats, *, compressed=False, wide=True):
    """pyreadstat has no function that writes .sas7bdat, but the ReadStat inside it does."""
    library, parts = ctypes.CDLL(_readstat_writer.__file__), []

    def call(name, *arguments, makes=False):
        function = getattr(library, f"readstat_{name}")
        function.restype = ctypes.c_void_p if makes else ctypes.c_int
        result = function(*arguments)
        if not makes and result:
            raise RuntimeError(f"{name} failed with code {result}")
        return ctypes.c_void_p(result)

    sink = _Sink(lambda data, size, _: parts.append(ctypes.string_at(data, size)) or size)
    writer = call("writer_init", makes=True)
    call("set_data_writer", writer, sink)
    call("writer_set_file_timestamp", writer, ctypes.c_long(1_600_000_000))
    call("writer_set_compression", writer, int(compressed))
    call("writer_set_file_format_is_64bit", writer, int(wide))
    if kind == "xport":
        call("writer_set_file_format_version", writer, 5)
    variables = []
    for name, values in columns.items():
        text = isinstance(values[0], str)
        size = ctypes.c_size_t(max(len(value.encode()) for value in values) if text else 8)
        stored = _STRING if text else _DOUBLE
        variables.append(call("add_variable", writer, name.encode(), stored, size, makes=True))
        if name in formats:
            call("variable_set_format", variables[-1], formats[name].encode(), makes=True)
    rows = list(zip(*columns.values(), strict=True))
    call(f"begin_writing_{kind}", writer, None, ctypes.c_long(len(rows)))
    for row in rows:
        call("begin_row", writer)
        for variable, value in zip(variables, row, strict=True):
            if isinstance(value, str):
                call("insert_string_value", writer, variable, value.encode())
            elif math.isnan(value):
                call("insert_missing_value", writer, variable)
            else:
                call("insert_double_value", writer, variable, ctypes.c_double(value))
        call("end_row", writer)
    call("end_writing", writer)
    return b"".join(parts)


def workbook():
    book = xlwt.Workbook()
    sheet = book.add_sheet("trial")
    styles = {2: "YYYY-MM-DD", 3: "[h]:mm"}
    rows = [
        ["time", "dead", "entry", "stay", "arm"],
        [5, True, datetime.date(2020, 1, 1), 1.5],
        [2.5, False, datetime.date(2020, 1, 2), 3],
    ]
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            sheet.write(i, j, value, xlwt.easyxf(num_format_str=styles.get(j, "General")))
    sheet.write_merge(1, 2, 4, 4, "a")
    sheet.row(3).set_cell_error(0, "#DIV/0!")
    return book


if __name__ == "__main__":
    dated = {"entry": "DATE"}
    (HERE / "trial.xpt").write_bytes(sas(TRIAL, "xport", dated))
    (HERE / "trial.sas7bdat").write_bytes(sas(TRIAL, "sas7bdat", dated))
    packed = sas(TRIAL, "sas7bdat", dated, compressed=True, wide=False)
    (HERE / "trial.packed.sas7bdat").write_bytes(packed)
    workbook().save(HERE / "trial.xls")

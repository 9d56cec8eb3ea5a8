"""pandas' reader of .sas7bdat files, where it would otherwise return the wrong table."""

from typing import Any

from pandas.io.sas import sas7bdat

from coxjax._errors import DataError

_DELETED_ROWS = 7  # the place of their count, in integers, among the sizes of the rows
_Base: Any = sas7bdat.SAS7BDATReader


class Reader(_Base):  # type: ignore[misc]
    def _process_rowsize_subheader(self, offset: int, length: int) -> None:
        """SAS only marks a row that is deleted in place, and pandas reads it with the others."""
        super()._process_rowsize_subheader(offset, length)
        if self._read_uint(offset + _DELETED_ROWS * self._int_length, self._int_length):
            raise DataError(
                "The data set still holds rows that were deleted in place. Copy it in SAS, as "
                "with `data new; set old; run;`, and read the copy."
            )

    def _process_columntext_subheader(self, offset: int, length: int) -> None:
        """Some writers understate the length of the names, and pandas would lose the last."""
        super()._process_columntext_subheader(offset, length)
        whole = self._read_bytes(offset + self._int_length, length - self._int_length)
        self.column_names_raw[-1] = whole

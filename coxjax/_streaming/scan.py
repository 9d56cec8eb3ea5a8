"""Parquet files, read a run of rows at a time."""


class ParquetScan:
    """Parquet files that `coxph` reads a piece at a time. Made by `scan_parquet`."""

    paths: tuple[str, ...]
    scratch: str | None  # the folder for temporary files; None for the system's
    n_rows: int

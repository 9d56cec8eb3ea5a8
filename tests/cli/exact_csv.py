"""CSV output as a frame, to the last bit, which pandas' own parser of floats does not promise."""

import io

import pandas as pd


def read_exactly(text, **options):
    frame = pd.read_csv(io.StringIO(text), **options)
    written = pd.read_csv(io.StringIO(text), dtype=object)
    return frame.assign(**{name: written[name].map(float) for name in frame.select_dtypes(float)})

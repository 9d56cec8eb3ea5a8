import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def frame():
    """Six rows whose labels are not their positions."""
    columns = {
        "time": [5.0, 3, 8, 2, 9, 4],
        "status": [1, 0, 1, 1, 0, 1],
        "age": [50.0, 61, 72, 43, 55, 66],
        "dose": [1.0, np.nan, 4, 2, 8, 3],
        "arm": ["b", "a", "c", "a", "b", "c"],
        "site": [2, 2, 1, 1, 2, 1],
    }
    return pd.DataFrame(columns, index=[10, 11, 12, 13, 14, 15])

"""R's formulas: from their text to terms, and from a table's columns to the terms' values."""

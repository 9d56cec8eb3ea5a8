"""Building (start, stop] rows from event histories."""

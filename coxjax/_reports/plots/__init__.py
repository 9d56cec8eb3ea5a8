"""Drawing results with matplotlib, which is loaded only when a plot is asked for."""

"""One module per topic. Its `ROWS` maps a name to a function from `Settings` to `Line`s."""

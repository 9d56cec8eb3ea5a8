"""Tables of any library as columns of numbers, levels and dates. Nothing here knows a formula."""

"""A search of the whole box: many local runs from ranked starts, on one budget."""

"""Arrays only: normal cells, transformations, predictive distributions and their moments."""

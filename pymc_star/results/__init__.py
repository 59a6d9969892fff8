"""What a fit and a posterior share: predictions, effects, simulation, residuals and summaries."""

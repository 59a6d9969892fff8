"""The warnings that come with a table of margins or effects.

- `misfit.py`: the model's estimates differ from the robust ones.
- `unestimated.py`: a contrast is one that the model has no term for.
- `thin_cells.py`: a robust estimate rests on very few rows, events or clusters.
- `exact_clusters.py`: for that, which estimates rest on clusters that are fitted exactly.
- `short_curves.py`: one level's smooth is read where that level has no rows.
- `formula_reliance.py`: a robust curve, or an average over `data=`, relies on a wrong formula.
"""

"""The PyMC plugin: `STAR`, its tensor mathematics and `find_mle`. It knows no `Regression`."""

"""The distribution, the models and the posterior: the only home of PyMC, PyTensor and ArviZ."""

"""The saved file: a zip of JSON and NumPy arrays, with nothing in it that is run."""

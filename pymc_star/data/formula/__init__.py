"""Formulas. The only home of formulaic, which is slow to load and so is imported on first use.

formulaic expands the operators and codes the factors. It never sees a Python expression, because
it runs what it parses: `expression.py` evaluates those, and `guard.py` checks the same trees.
"""

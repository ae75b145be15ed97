"""Judges what the engines find. It imports none of them, and `verdict.py` is the only place that sets a status.

`judge.py` is the place to start. A claim that can be decomposed goes to `distance.py`, and a larger one to
`residuals.py`. `separation.py` and `ray.py` test the evidence that there is no solution.
"""

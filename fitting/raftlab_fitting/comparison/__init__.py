"""Checks the predictions of both models against the measurements of a run.

`measured` summarises each scenario's rows, `questions` turns its settings into model inputs,
`forecasts` solves the models, and `judging` decides whether the two agree. `compare` runs these
steps and returns the `Comparison`.
"""

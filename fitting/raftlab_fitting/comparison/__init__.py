"""Checks the predictions of both models against the measurements of a run.

`measured` summarises each scenario's rows, `questions` turns its settings into model inputs, and
`forecasts` solves the models. `judging` decides whether the two agree, from the confidence bounds
in `bounds`. `caveats` says when a measurement cannot judge a model, and what else to distrust.
`compare` runs these steps and returns the `Comparison`.
"""

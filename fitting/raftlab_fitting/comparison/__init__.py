"""Checks the predictions of the three models against the measurements of a run.

`measured` summarises each scenario's rows, `questions` turns its settings into model inputs, and
`forecasts` solves the models. `judging` decides whether the two agree, from the confidence bounds
in `bounds`. `doubts` sizes the miss that a flag could explain, `verdicts` allows for that, and
`caveats` says what else to distrust. `compare` runs these steps and returns the `Comparison`.
`trust` sums up its verdicts, and `own_runs` holds a fitted model against the outages that it was
fitted on.
"""

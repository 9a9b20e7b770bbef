"""The one reader of users' files. An ambiguous file is never guessed at.

`measurements` tells what a file holds, and `matrix` reads delay matrices. `unpack`, `sheets` and
`table` turn a file into a table, whose cells `numbers` and `dates` read. `samples` takes durations
from a table, `outputs` from what tools print and log, and `failures` reads incident logs and
traces. `hints` has the user's answers and the reader's remarks. `metrics` and `answers` parse
Prometheus's formats, for `outputs` and for `observation`.
"""

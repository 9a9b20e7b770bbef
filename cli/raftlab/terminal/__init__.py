"""What the commands print.

`console` has the output streams, warnings and the progress line, and `table` prints a table.
`cases` prints how each case of a run ended, `comparison` a comparison, and `fits` a fit.
`observation` prints what a cluster's metrics showed.
"""

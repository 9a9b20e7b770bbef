"""Questions about a cluster that has not run.

The testbed knows experiment files and the model knows clusters, and neither imports the other. So
`prediction` and `cluster_file` hand a file from the one to the other. `chosen` turns a plan's
choice back into a file, `sentences` puts a plan into words, and `page` writes plan.html.
"""

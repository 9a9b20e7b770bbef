"""What the commands print.

`console` has the output streams, tables, warnings and the progress line. `cases` prints how each
case of a run ended, and each other module the result of one command.
"""

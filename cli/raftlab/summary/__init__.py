"""What the pages and the terminal both say.

`names` says what was run, `trust` whether the model holds, and `next_steps` what to do about it.
`plans` puts a plan into words.
"""

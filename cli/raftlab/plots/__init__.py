"""The figures, drawn with Matplotlib and saved as SVG and PDF with their data as CSV.

`style` and `chart` hold what all figures share. `distributions` draws CDFs, tails and Q-Q plots,
`timeline` the course of a case and its recoveries, and `studies` the paper's figures.
"""

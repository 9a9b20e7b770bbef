"""What a run of an experiment would measure, with no cluster.

`setups` turns a case that has not run into the model's inputs, and `forecast` asks the calibrated
model about one scenario. `predict` does so for a whole experiment, and returns `results`.
"""

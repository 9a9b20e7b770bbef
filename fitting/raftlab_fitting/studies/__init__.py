"""Tables for researchers, which `raftlab study` draws.

analytic.py answers the paper's questions with the analytic model. corrections.py shows what each
difference between that model and the paper's is worth against a run.
"""

"""Fuzzing of raftlab's own parsers.

`bench_fuzz` starts a `worker` for each target, in which `trials` holds each input to the caps.
`files`, `cells`, `channel` and `replies` have the targets, and `target` says what one is.
"""

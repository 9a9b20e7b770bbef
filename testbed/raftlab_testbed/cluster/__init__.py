"""The running cluster of one case, as the runner sees it.

`live` starts the replicas and waits for them to settle, and `members` commands each one.
`recorder` stores what the hosts report. `verdict` checks the replicas' histories, and `link_check`,
`cpu_check` and `load_check` check the instrument itself.
"""

"""The daemon that runs on every host, whatever the backend, and obeys the runner.

On a replica's host, `host_service` starts and breaks the `replica`, and `log_tailer` sends its logs
back. On the client's host, `client_service` runs the `workload`, in which each `client` invokes
`operations`, and polls the replicas' status. Nothing here may import the runner's code.
"""

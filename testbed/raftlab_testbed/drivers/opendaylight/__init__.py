"""OpenDaylight: each replica is a whole controller, and the RAFT group is its default config shard.

`options` has the [driver] table and the rules for timers. `build` makes a distribution with Maven,
`distribution` finds out what one is, and `java` finds a runtime for it. `member` lays out one
controller, `connection` writes through RESTCONF, and `driver` puts them together.
"""

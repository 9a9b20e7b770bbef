"""Real clusters: the backends' links and set-up, a live etcd, current etcd, and OpenDaylight."""

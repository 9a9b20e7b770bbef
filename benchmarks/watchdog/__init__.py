"""The watchdog beside a real Karaf: its speed, its cost, and a soak test."""

"""One call: its options, its plan, and the driver that runs the plan."""

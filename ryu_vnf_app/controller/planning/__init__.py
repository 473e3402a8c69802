"""The snapshot, the running plan and the planner's process. It owns each flow's routes."""

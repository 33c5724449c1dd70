"""The planner's decision: how much fits, which sheet to publish, what to build, and which cure is cheapest."""

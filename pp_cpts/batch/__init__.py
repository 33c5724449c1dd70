"""One task over many named items, as rows that are saved one by one and resumed. A sweep is such a task."""

"""Time: stamps as people write them, series that carry them, and the periods of a study."""

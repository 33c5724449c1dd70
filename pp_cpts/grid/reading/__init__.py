"""Reading a pandapower net into checked, frozen arrays. Start at `case.read_cases`."""

"""What pp_cpts adds to a pandapower net: stations and profiles."""

"""The grid: reading a pandapower net, its power flow, its optimal power flow (OPF), and its limits."""

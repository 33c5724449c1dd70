"""The optimal power flow (OPF): relaxed to a cone, linearised, or exact. Start at `dispatch.opf_of`."""
